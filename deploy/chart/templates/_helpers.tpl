{{/* A cluster has one Nodeway, as it has one GatewayClass of that name, so no name depends on the release's. */}}

{{- define "nodeway.selector" -}}
app.kubernetes.io/name: nodeway
{{- end }}

{{- define "nodeway.labels" -}}
{{ include "nodeway.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{/* The name differs from the routers', or their DaemonSet and Gateways' Services would select these pods. */}}
{{- define "nodeway.controller.selector" -}}
app.kubernetes.io/name: nodeway-controller
{{- end }}

{{- define "nodeway.controller.labels" -}}
{{ include "nodeway.controller.selector" . }}
app.kubernetes.io/part-of: nodeway
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{/* A number in a values file is a float, which would be printed as 2.0270101e+07. */}}
{{- define "nodeway.image" -}}
{{- $tag := .Values.image.tag | default .Chart.AppVersion -}}
{{ printf "%s:%v" .Values.image.repository (kindIs "float64" $tag | ternary (int64 $tag) $tag) | quote }}
{{- end }}

{{/* The given `tolerations`, and that of our taint, which only a running router and controller can remove. */}}
{{- define "nodeway.tolerations" -}}
{{ append (.tolerations | default list) (dict "key" "nodeway.dev/not-ready" "operator" "Exists") | toYaml }}
{{- end }}

{{/* Empty for false. */}}
{{- define "nodeway.removesTaint" -}}
{{ if dig "removeTaint" true (.Values.controller | default dict) }}true{{ end }}
{{- end }}

{{/* Empty unless it is set. Values without a `valuesVersion` have 25 as their default. */}}
{{- define "nodeway.drainTimeout" -}}
{{- $seconds := .Values.drainTimeoutSeconds }}
{{- if and (not (kindIs "invalid" $seconds)) (or .Values.valuesVersion (ne (int $seconds) 25)) }}
{{- int $seconds }}
{{- end }}
{{- end }}

{{/* Where the controller and the uninstall Job run. `helm upgrade --reuse-values` from 0.1.0 has no `controller`. */}}
{{- define "nodeway.controller.placement" -}}
{{- $own := .Values.controller | default dict }}
{{- $fields := merge (pick $own "affinity") (pick .Values "imagePullSecrets") }}
{{- $_ := set $fields "nodeSelector" ($own.nodeSelector | default .Values.nodeSelector) }}
{{- $_ := set $fields "tolerations" (include "nodeway.tolerations" $own | fromYamlArray) }}
{{- range $field, $value := $fields }}
{{- if $value }}
{{ dict $field $value | toYaml }}
{{- end }}
{{- end }}
{{- end }}

{{/* It meets the Pod Security level `restricted`. */}}
{{- define "nodeway.unprivileged" -}}
runAsNonRoot: true
{{- /* OpenShift assigns the user from its namespace's range, and refuses any other. */}}
{{- if not .Values.openshift }}
runAsUser: 65532
runAsGroup: 65532
{{- end }}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities:
  drop: [ALL]
seccompProfile:
  type: RuntimeDefault
{{- end }}

{{/* The flags in `extraArgs` that the controller has too, as list items. A flag's value may be the next argument. */}}
{{- define "nodeway.controller.extraArgs" -}}
{{- $shared := list "--namespace" "--key-secret" "--router-selector" "--route-selector" "--gateway-service-type" "--gateway-load-balancer-class" }}
{{- $isValue := false }}
{{- range .Values.extraArgs }}
{{- if or $isValue (eq . "--no-gateways") (has (splitList "=" . | first) $shared) }}
- {{ quote . }}
{{- end }}
{{- $isValue = has . $shared }}
{{- end }}
{{- end }}
