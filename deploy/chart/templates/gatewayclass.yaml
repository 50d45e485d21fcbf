{{- if .Values.gateways.enabled }}
apiVersion: gateway.networking.k8s.io/v1
kind: GatewayClass
metadata:
  name: nodeway
  labels:
    {{- include "nodeway.labels" . | nindent 4 }}
spec:
  controllerName: nodeway.dev/router
{{- end }}
