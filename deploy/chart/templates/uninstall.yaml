{{- define "nodeway.uninstall.hook" -}}
helm.sh/hook: post-delete
helm.sh/hook-weight: {{ quote . }}
helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end -}}
# The Services that the controller made belong to users' Gateways and XBackends, so Kubernetes would keep them, with
# endpoints that lead to addresses that the routers no longer have. A Job deletes them after the rest has gone, and
# clears our statuses.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: nodeway-uninstall
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "nodeway.controller.labels" . | nindent 4 }}
  annotations:
    {{- include "nodeway.uninstall.hook" 0 | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeway-uninstall
  labels:
    {{- include "nodeway.controller.labels" . | nindent 4 }}
  annotations:
    {{- include "nodeway.uninstall.hook" 0 | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [services]
    verbs: [list, delete]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, delete]
  - apiGroups: [gateway.networking.k8s.io, gateway.networking.x-k8s.io, nodeway.dev]
    resources: ["*"]
    verbs: [get, list]
  - apiGroups: [gateway.networking.k8s.io, gateway.networking.x-k8s.io, nodeway.dev]
    resources: ["*/status"]
    verbs: [patch]
  - apiGroups: [""]
    resources: [serviceaccounts]
    resourceNames: [nodeway-controller]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: nodeway-uninstall
  labels:
    {{- include "nodeway.controller.labels" . | nindent 4 }}
  annotations:
    {{- include "nodeway.uninstall.hook" 0 | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: nodeway-uninstall}
subjects:
  - {kind: ServiceAccount, name: nodeway-uninstall, namespace: {{ quote .Release.Namespace }}}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: nodeway-uninstall
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "nodeway.controller.labels" . | nindent 4 }}
  annotations:
    {{- include "nodeway.uninstall.hook" 1 | nindent 4 }}
spec:
  backoffLimit: 3
  activeDeadlineSeconds: 240
  template:
    metadata:
      labels:
        app.kubernetes.io/name: nodeway-uninstall
        app.kubernetes.io/part-of: nodeway
        nodeway.dev/intercept: "false"
    spec:
      serviceAccountName: nodeway-uninstall
      restartPolicy: Never
      enableServiceLinks: false
      # It has no priority class: Helm has deleted the quota by now, and GKE would then refuse a pod of a system class.
      {{- include "nodeway.controller.placement" . | trim | nindent 6 }}
      containers:
        - name: delete-services
          image: {{ include "nodeway.image" . }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          # `helm template | kubectl apply` starts this Job with the rest. It must then delete nothing.
          args: [delete-services, --unless-account=nodeway-controller]
          resources:
            requests: {cpu: 20m, memory: 32Mi}
            limits: {memory: 256Mi}
          securityContext:
            {{- include "nodeway.unprivileged" . | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
