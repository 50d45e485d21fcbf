apiVersion: v1
kind: ServiceAccount
metadata:
  name: nodeway
  namespace: {{ .Release.Namespace }}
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
  # What to intercept, whose pods are on this node, and who has opted out.
  - apiGroups: [""]
    resources: [services, pods, namespaces]
    verbs: [list, watch]
  # Where requests go.
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
  # Which references may cross namespaces.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [referencegrants]
    verbs: [list, watch]
  # Routes and policies. Each is read again before its status is written, to keep other controllers' entries.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [httproutes, grpcroutes]
    verbs: [get, list, watch]
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xbackends, xbackendtrafficpolicies]
    verbs: [get, list, watch]
  - apiGroups: [nodeway.dev]
    resources: [extendedhttproutes, sessionpolicies]
    verbs: [get, list, watch]
  # Their statuses.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [httproutes/status, grpcroutes/status]
    verbs: [patch]
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xbackends/status, xbackendtrafficpolicies/status]
    verbs: [patch]
  - apiGroups: [nodeway.dev]
    resources: [extendedhttproutes/status, sessionpolicies/status]
    verbs: [patch]
  # The Service that an XBackend or a Gateway owns.
  - apiGroups: [""]
    resources: [services]
    verbs: [get, create, update]
  {{- if .Values.gateways.enabled }}
  # Gateways, and their statuses.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [gateways, gatewayclasses, listenersets]
    verbs: [get, list, watch]
  - apiGroups: [gateway.networking.k8s.io]
    resources: [gateways/status, gatewayclasses/status, listenersets/status]
    verbs: [patch]
  # The certificates of HTTPS listeners. RBAC cannot narrow this to the Secrets that Gateways name.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [list, watch]
  # The Service of a Gateway that has moved to another class.
  - apiGroups: [""]
    resources: [services]
    verbs: [delete]
  # The endpoints of a Gateway's Service are the routers, which a selector cannot reach from another namespace.
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [create, update, delete]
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
  - {kind: ServiceAccount, name: nodeway, namespace: {{ .Release.Namespace }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nodeway
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "nodeway.labels" . | nindent 4 }}
rules:
  # The session keys, which the first router to start makes. RBAC cannot narrow `create` to a name.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [nodeway-session-keys]
    verbs: [list, watch]
  # The Lease that chooses the one router that writes.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [nodeway]
    verbs: [get, list, watch, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: nodeway
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "nodeway.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: nodeway}
subjects:
  - {kind: ServiceAccount, name: nodeway, namespace: {{ .Release.Namespace }}}
