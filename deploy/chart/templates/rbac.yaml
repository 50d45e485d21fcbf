# The routers' token is on every node. It can write nothing, and read no Secret outside this namespace.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: nodeway
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "nodeway.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeway
  labels:
    {{- include "nodeway.labels" . | nindent 4 }}
rules:
  # What to intercept, whose pods are on this node, who has opted out, and which pods are draining.
  - apiGroups: [""]
    resources: [services, pods, namespaces]
    verbs: [list, watch]
  # Its own Node's zone, for `trafficDistribution`.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
  # Where requests go.
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
  # Routes and policies, and which references may cross namespaces.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [httproutes, grpcroutes, tlsroutes, tcproutes, backendtlspolicies, referencegrants]
    verbs: [list, watch]
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xbackends, xbackendtrafficpolicies]
    verbs: [list, watch]
  - apiGroups: [nodeway.dev]
    resources: [extendedhttproutes, sessionpolicies]
    verbs: [list, watch]
  # When one of these kinds is installed.
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    verbs: [list, watch]
  {{- if .Values.gateways.enabled }}
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xtelemetrypolicies]
    verbs: [list, watch]
  - apiGroups: [gateway.networking.k8s.io]
    resources: [gateways, gatewayclasses, listenersets]
    verbs: [list, watch]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: nodeway
  labels:
    {{- include "nodeway.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: nodeway}
subjects:
  - {kind: ServiceAccount, name: nodeway, namespace: {{ quote .Release.Namespace }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nodeway
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "nodeway.labels" . | nindent 4 }}
rules:
  # The session keys.
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [nodeway-session-keys]
    verbs: [get, list, watch]
  # The controller's copies of certificates. RBAC cannot narrow this to a label.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [list, watch]
  {{- if .Values.openshift }}
  # No other standard SecurityContextConstraints allow the routers' capabilities.
  - apiGroups: [security.openshift.io]
    resources: [securitycontextconstraints]
    resourceNames: [privileged]
    verbs: [use]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: nodeway
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "nodeway.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: nodeway}
subjects:
  - {kind: ServiceAccount, name: nodeway, namespace: {{ quote .Release.Namespace }}}
