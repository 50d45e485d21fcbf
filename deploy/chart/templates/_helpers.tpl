{{/* A cluster has one Nodeway, as it has one GatewayClass of that name, so no name depends on the release's. */}}

{{- define "nodeway.selector" -}}
app.kubernetes.io/name: nodeway
{{- end }}

{{- define "nodeway.labels" -}}
{{ include "nodeway.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}
