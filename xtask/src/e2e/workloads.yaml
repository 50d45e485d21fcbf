# The pods of the tests. IMAGE stands for the image of xtask/tools/probe.
apiVersion: v1
kind: Namespace
metadata:
  name: nodeway-e2e
  labels: {pod-security.kubernetes.io/enforce: privileged}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: stable, namespace: nodeway-e2e}
spec:
  replicas: 2
  selector:
    matchLabels: {app: stable}
  template:
    metadata:
      labels: {app: stable, role: backend}
    spec:
      topologySpreadConstraints:
      - {topologyKey: kubernetes.io/hostname, maxSkew: 1, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: {app: stable}}}
      containers:
      - name: probe
        image: IMAGE
        args: [serve]
        env: [{name: APP, value: stable}]
        readinessProbe: {tcpSocket: {port: 8080}, periodSeconds: 1, timeoutSeconds: 10}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: canary, namespace: nodeway-e2e}
spec:
  replicas: 2
  selector:
    matchLabels: {app: canary}
  template:
    metadata:
      labels: {app: canary, role: backend}
    spec:
      containers:
      - name: probe
        image: IMAGE
        args: [serve]
        env: [{name: APP, value: canary}]
        readinessProbe: {tcpSocket: {port: 8080}, periodSeconds: 1, timeoutSeconds: 10}
---
# A caller on each node, as locked down as an app should be.
apiVersion: apps/v1
kind: DaemonSet
metadata: {name: client, namespace: nodeway-e2e}
spec:
  selector:
    matchLabels: {app: client}
  template:
    metadata:
      labels: {app: client}
    spec:
      terminationGracePeriodSeconds: 1
      containers:
      - name: probe
        image: IMAGE
        args: [agent]
        securityContext:
          runAsUser: 1000
          allowPrivilegeEscalation: false
          capabilities: {drop: [ALL]}
          seccompProfile: {type: RuntimeDefault}
        volumeMounts: [{name: tmp, mountPath: /tmp}]
      volumes: [{name: tmp, emptyDir: {}}]
---
# Each node itself: it calls Gateways from outside the pod network, and looks at what is pinned and attached.
apiVersion: apps/v1
kind: DaemonSet
metadata: {name: host, namespace: nodeway-e2e}
spec:
  selector:
    matchLabels: {app: host}
  template:
    metadata:
      labels: {app: host}
    spec:
      terminationGracePeriodSeconds: 1
      hostNetwork: true
      hostPID: true
      containers:
      - name: probe
        image: IMAGE
        args: [agent]
        securityContext:
          capabilities: {drop: [ALL], add: [SYS_ADMIN, NET_ADMIN, KILL]}
          appArmorProfile: {type: Unconfined}
          seLinuxOptions: {type: spc_t}
        volumeMounts:
        - {name: bpffs, mountPath: /node/bpf, readOnly: true}
        - {name: cgroup, mountPath: /node/cgroup, readOnly: true}
      volumes:
      - {name: bpffs, hostPath: {path: /sys/fs/bpf}}
      - {name: cgroup, hostPath: {path: /sys/fs/cgroup}}
