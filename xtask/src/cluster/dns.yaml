# The cluster's DNS, which knows cluster.local and asks nobody about other names.
apiVersion: v1
kind: Service
metadata: {name: kube-dns, namespace: kube-system}
spec:
  selector: {k8s-app: kube-dns}
  clusterIP: 10.96.0.10
  ports:
  - {name: udp, port: 53, protocol: UDP}
  - {name: tcp, port: 53, protocol: TCP}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: dns, namespace: kube-system}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: dns}
subjects: [{kind: ServiceAccount, name: dns, namespace: kube-system}]
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: "system:aggregate-to-view"}
---
apiVersion: v1
kind: ConfigMap
metadata: {name: dns, namespace: kube-system}
data:
  Corefile: |
    cluster.local {
      kubernetes
      errors
    }
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: dns, namespace: kube-system}
spec:
  selector:
    matchLabels: {k8s-app: kube-dns}
  template:
    metadata:
      labels: {k8s-app: kube-dns}
    spec:
      serviceAccountName: dns
      volumes:
      - {name: corefile, configMap: {name: dns}}
      containers:
      - name: coredns
        image: nodeway.test/coredns:1
        args: [-conf, /config/Corefile]
        volumeMounts:
        - {name: corefile, mountPath: /config}
        readinessProbe:
          tcpSocket: {port: 53}
          periodSeconds: 2
