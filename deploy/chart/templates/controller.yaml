{{- $own := .Values.controller | default dict }}
{{- $drainPort := ternary 9904 9903 (eq (int .Values.adminPort) 9903) }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: nodeway-controller
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "nodeway.controller.labels" . | nindent 4 }}
spec:
  # One holds the Lease and writes. The others follow the cluster, so that they can take over at once.
  replicas: {{ $own.replicas | default 2 | int }}
  selector:
    matchLabels:
      {{- include "nodeway.controller.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "nodeway.controller.labels" . | nindent 8 }}
        nodeway.dev/intercept: "false"
        {{- with $own.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: {{ .Values.adminPort | int | quote }}
        {{- if not (include "nodeway.removesTaint" .) }}
        # A controller checks its right to Nodes when it starts to lead, so a change of the value must restart it.
        nodeway.dev/removes-taint: "false"
        {{- end }}
        {{- with $own.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      serviceAccountName: nodeway-controller
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "nodeway.controller.selector" . | nindent 14 }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      {{- include "nodeway.controller.placement" . | trim | nindent 6 }}
      containers:
        - name: controller
          image: {{ include "nodeway.image" . }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - controller
            {{- include "nodeway.controller.extraArgs" . | trim | nindent 12 }}
          env:
            - name: NODEWAY_POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: NODEWAY_ADMIN
              value: "[::]:{{ .Values.adminPort | int }}"
            - name: NODEWAY_DRAIN_LISTEN
              value: "[::]:{{ $drainPort }}"
            - name: NODEWAY_LOG_LEVEL
              value: {{ .Values.logLevel }}
            # The Lease and the copies go with the controller. The keys must outlast a rollback to a chart without one.
            - name: NODEWAY_OWNER
              value: nodeway-controller
            - name: NODEWAY_KEY_OWNER
              value: nodeway
            {{- with .Values.routeSelector }}
            - name: NODEWAY_ROUTE_SELECTOR
              value: {{ quote . }}
            {{- end }}
            {{- if .Values.gateways.enabled }}
            - name: NODEWAY_GATEWAY_SERVICE_TYPE
              value: {{ .Values.gateways.serviceType }}
            {{- with .Values.gateways.loadBalancerClass }}
            - name: NODEWAY_GATEWAY_LOAD_BALANCER_CLASS
              value: {{ quote . }}
            {{- end }}
            {{- else }}
            - name: NODEWAY_NO_GATEWAYS
              value: "true"
            {{- end }}
          ports:
            - name: admin
              containerPort: {{ .Values.adminPort | int }}
            - name: drain
              containerPort: {{ $drainPort }}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /livez, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          {{- with $own.resources }}
          resources:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          securityContext:
            {{- include "nodeway.unprivileged" . | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nodeway-controller
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "nodeway.controller.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "nodeway.controller.selector" . | nindent 6 }}
