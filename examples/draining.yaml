# An app that keeps its sessions in memory. In a rollout, each old pod serves its users until the last has left.
apiVersion: apps/v1
kind: Deployment
metadata: {name: chat}
spec:
  replicas: 2
  selector:
    matchLabels: {app: chat}
  template:
    metadata:
      labels: {app: chat}
    spec:
      terminationGracePeriodSeconds: 3600   # the longest wait
      containers:
      - name: chat
        image: example.com/chat:1
        readinessProbe: {tcpSocket: {port: 8080}, periodSeconds: 2}
        lifecycle:
          preStop:
            exec:
              command:
              - sh
              - -c
              - until curl -fsS --connect-timeout 2 http://nodeway-drain.nodeway-system/wait; do sleep 1; done
---
apiVersion: v1
kind: Service
metadata: {name: chat}
spec:
  selector: {app: chat}
  ports: [{name: http, port: 80, targetPort: 8080}]
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata: {name: chat}
spec:
  parentRefs: [{group: "", kind: Service, name: chat, port: 80}]
  rules: [{backendRefs: [{name: chat, port: 80}]}]
---
apiVersion: nodeway.dev/v1alpha1
kind: SessionPolicy
metadata: {name: chat}
spec:
  targetRefs: [{kind: Service, name: chat}]
  persistence: {name: chat, idleTimeout: 2m}
