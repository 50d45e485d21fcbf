apiVersion: v1
kind: ServiceAccount
metadata:
  name: nodeway-controller
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "nodeway.controller.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeway-controller
  labels:
    {{- include "nodeway.controller.labels" . | nindent 4 }}
rules:
  # What statuses depend on.
  - apiGroups: [""]
    resources: [services, namespaces]
    verbs: [list, watch]
  - apiGroups: [gateway.networking.k8s.io]
    resources: [referencegrants]
    verbs: [list, watch]
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    verbs: [list, watch]
  # Certificate authorities. It watches the names of all ConfigMaps, and reads those that are in use.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [list, watch]
  # Routes and policies. Each is read again before its status is written, to keep other controllers' entries.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [httproutes, grpcroutes, tlsroutes, tcproutes, backendtlspolicies]
    verbs: [get, list, watch]
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xbackends, xbackendtrafficpolicies]
    verbs: [get, list, watch]
  - apiGroups: [nodeway.dev]
    resources: [extendedhttproutes, sessionpolicies]
    verbs: [get, list, watch]
  # Their statuses.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [httproutes/status, grpcroutes/status, tlsroutes/status, tcproutes/status, backendtlspolicies/status]
    verbs: [patch]
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xbackends/status, xbackendtrafficpolicies/status]
    verbs: [patch]
  - apiGroups: [nodeway.dev]
    resources: [extendedhttproutes/status, sessionpolicies/status]
    verbs: [patch]
  # An Event for each that stops working, or recovers.
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
  # The Service that an XBackend or a Gateway owns. That of a Gateway that moves to another class is deleted.
  - apiGroups: [""]
    resources: [services]
    verbs: [get, create, update, delete]
  # For `blockOwnerDeletion`, where the admission plugin OwnerReferencesPermissionEnforcement is on.
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xbackends/finalizers]
    verbs: [update]
  {{- if include "nodeway.removesTaint" . }}
  # The taint nodeway.dev/not-ready. RBAC cannot narrow this to a field.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch, patch]
  {{- end }}
  {{- if .Values.gateways.enabled }}
  - apiGroups: [gateway.networking.k8s.io]
    resources: [gateways/finalizers]
    verbs: [update]
  - apiGroups: [""]
    resources: [services/finalizers]
    verbs: [update]
  # Gateways, and their statuses.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [gateways, gatewayclasses, listenersets]
    verbs: [get, list, watch]
  - apiGroups: [gateway.networking.k8s.io]
    resources: [gateways/status, gatewayclasses/status, listenersets/status]
    verbs: [patch]
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xtelemetrypolicies]
    verbs: [get, list, watch]
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xtelemetrypolicies/status]
    verbs: [patch]
  # The certificates of HTTPS listeners. RBAC cannot narrow this to the Secrets that Gateways name.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [list, watch]
  # The endpoints of a Gateway's Service are the routers, which a selector cannot reach from another namespace.
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch, create, update, delete]
  {{- if .Values.openshift }}
  # OpenShift asks for this from whoever puts a pod's address in a slice.
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices/restricted]
    verbs: [create]
  {{- end }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: nodeway-controller
  labels:
    {{- include "nodeway.controller.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: nodeway-controller}
subjects:
  - {kind: ServiceAccount, name: nodeway-controller, namespace: {{ quote .Release.Namespace }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nodeway-controller
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "nodeway.controller.labels" . | nindent 4 }}
rules:
  # The session keys, the copies of certificates, and the record of Gateways' ports.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [list, watch, create, update, delete]
  # Their owners.
  - apiGroups: [""]
    resources: [serviceaccounts]
    resourceNames: [nodeway, nodeway-controller]
    verbs: [get]
  # The Lease that chooses the one controller that writes. RBAC cannot narrow `create` to a name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  # The admission plugin above wants `delete` of whoever sets an owner.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [nodeway]
    verbs: [get, list, watch, update, delete]
  # When a router last came or went, which decides for how long a draining pod must wait.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [nodeway-routers]
    verbs: [get, update]
  # The routers. A draining one gets another owner, so that its rollout does not wait for it. The admission plugin above
  # wants `delete` for that. The policy in controller-policy.yaml forbids deleting a pod, and changing what it runs.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: nodeway-controller
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "nodeway.controller.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: nodeway-controller}
subjects:
  - {kind: ServiceAccount, name: nodeway-controller, namespace: {{ quote .Release.Namespace }}}
