# These add our kinds to Kubernetes' roles view, edit and admin. Statuses stay the controller's to write.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeway-view
  labels:
    {{- include "nodeway.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [nodeway.dev]
    resources: [extendedhttproutes, sessionpolicies]
    verbs: [get, list, watch]
  # Gateway API adds its kinds to no role, and `kubectl nodeway explain` must read a namespace's routes.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [httproutes, grpcroutes, tlsroutes, tcproutes, gateways, listenersets, backendtlspolicies, referencegrants]
    verbs: [get, list, watch]
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xbackends, xbackendtrafficpolicies, xtelemetrypolicies]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeway-edit
  labels:
    {{- include "nodeway.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [nodeway.dev]
    resources: [extendedhttproutes, sessionpolicies]
    verbs: [create, update, patch, delete, deletecollection]
---
# For `kubectl nodeway`, which reaches the routers' admin ports as `kubectl port-forward` does. It is bound to nobody,
# since it shows the requests of every namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nodeway-observer
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "nodeway.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [list]
  - apiGroups: [""]
    resources: [pods/portforward]
    verbs: [get, create]
