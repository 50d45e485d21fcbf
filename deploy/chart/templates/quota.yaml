{{- if and (hasPrefix "system-" (.Values.priorityClassName | default "")) (ne .Release.Namespace "kube-system") }}
# GKE makes no pod of a system priority class outside kube-system unless a quota covers it. This one limits nothing.
apiVersion: v1
kind: ResourceQuota
metadata:
  name: nodeway
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "nodeway.labels" . | nindent 4 }}
spec:
  hard:
    pods: 100k
  scopeSelector:
    matchExpressions:
      - {scopeName: PriorityClass, operator: In, values: [{{ .Values.priorityClassName | quote }}]}
{{- end }}
