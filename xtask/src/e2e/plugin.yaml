# What the test of `kubectl nodeway` looks at, and its users.
apiVersion: v1
kind: Service
metadata: {name: seen, namespace: nodeway-e2e}
spec:
  selector: {app: canary}
  ports: [{port: 80, targetPort: 8080}]
---
apiVersion: v1
kind: Service
metadata: {name: unseen, namespace: nodeway-e2e}
spec:
  selector: {app: none}
  ports: [{port: 80, targetPort: 8080}]
---
apiVersion: nodeway.dev/v1alpha1
kind: ExtendedHTTPRoute
metadata: {name: seen, namespace: nodeway-e2e}
spec:
  parentRefs: [{group: "", kind: Service, name: seen}]
  rules:
  - matches: [{path: {value: /ready}}]
    filters: &mark [{type: ResponseHeaderModifier, responseHeaderModifier: {set: [{name: x-routed, value: "yes"}]}}]
    backendRefs: [{name: seen, port: 80}]
  - matches: [{path: {value: /login}}]
    filters: *mark
    sessionPersistence: {sessionName: seen}
    backendRefs: [{name: seen, port: 80}]
  - name: pay
    matches: [{path: {value: /pay}}]
    backendRefs: [{name: unseen, port: 80}]
  - backendRefs: [{name: seen, port: 80, weight: 3}, {name: unseen, port: 80, weight: 1}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: seen-viewer, namespace: nodeway-e2e}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: view}
subjects: [{kind: User, name: seen-viewer}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: seen-lister, namespace: nodeway-system}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: view}
subjects: [{kind: User, name: seen-lister}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: seen-observer, namespace: nodeway-system}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: nodeway-observer}
subjects: [{kind: User, name: seen-observer}]
