{{- $delay := ternary .Values.gateways.drainDelaySeconds 0 .Values.gateways.enabled | int }}
{{- $timeout := include "nodeway.drainTimeout" . }}
{{- $tracing := .Values.tracing | default dict }}
{{- $store := .Values.sessionStore | default dict }}
{{- $storePassword := and $store.url (dig "passwordSecret" "name" "" $store) }}
{{- $storeCA := and $store.url (dig "caSecret" "name" "" $store) }}
{{- $storeCert := and $store.url (dig "clientCertSecret" "name" "" $store) }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: nodeway
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "nodeway.labels" . | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "nodeway.selector" . | nindent 6 }}
  # The new router starts beside the old one and takes over, so a node is never without one.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: {{ .Values.maxSurge }}
      maxUnavailable: 0
  minReadySeconds: {{ .Values.minReadySeconds | int }}
  template:
    metadata:
      labels:
        {{- include "nodeway.labels" . | nindent 8 }}
        nodeway.dev/intercept: "false"
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      annotations:
        kubectl.kubernetes.io/default-container: nodeway
        prometheus.io/scrape: "true"
        prometheus.io/port: {{ .Values.adminPort | int | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      serviceAccountName: nodeway
      # A pod's network namespace is reached through one of its processes.
      hostPID: true
      # A namespace with many Services would otherwise fill the environment, and one named nodeway would set flags.
      enableServiceLinks: false
      # The router exits when its last connection has ended, and after 25 seconds if it has no successor.
      terminationGracePeriodSeconds: {{ add $delay ($timeout | default 3600 | int) 5 }}
      tolerations:
        {{- include "nodeway.tolerations" .Values | nindent 8 }}
      {{- with pick .Values "priorityClassName" "nodeSelector" "affinity" "imagePullSecrets" }}
      {{- range $field, $value := . }}
      {{- if $value }}
      {{- dict $field $value | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- end }}
      # This container stops after the router, and only when the pod is deleted. It then unpins everything, unless
      # the node has another router's pod. So an uninstall ends `when-down: refuse` even for a router that hangs, and a
      # restart of the router's container does not.
      initContainers:
        - name: cleanup
          image: {{ include "nodeway.image" . }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          restartPolicy: Always
          # The runtimes' default AppArmor profile forbids writing under /sys/fs/bpf.
          args: [cleanup, --on-sigterm, --bpffs=/bpf]
          resources:
            requests: {cpu: 1m, memory: 4Mi}
            limits: {memory: 64Mi}
          securityContext:
            # The pins are root's.
            runAsUser: 0
            runAsNonRoot: false
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
            seccompProfile:
              type: RuntimeDefault
            {{- with .Values.seLinuxOptions }}
            seLinuxOptions:
              {{- toYaml . | nindent 14 }}
            {{- end }}
          volumeMounts:
            - name: bpffs
              mountPath: /bpf
      containers:
        - name: nodeway
          image: {{ include "nodeway.image" . }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - run
            {{- range .Values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          # Settings are variables, so that `nodeway status` and `nodeway explain` in this container share them.
          env:
            - name: NODEWAY_KUBERNETES
              value: "true"
            # The controller does all the writing, and copies the certificates that the routers need.
            - name: NODEWAY_READ_ONLY
              value: "true"
            - name: NODEWAY_NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - name: NODEWAY_POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: NODEWAY_ADMIN
              value: "[::]:{{ .Values.adminPort | int }}"
            - name: NODEWAY_LOG_LEVEL
              value: {{ .Values.logLevel }}
            - name: NODEWAY_ACCESS_LOG
              value: {{ .Values.accessLog | quote }}
            - name: NODEWAY_DRAIN_DELAY
              value: {{ $delay }}s
            {{- with $timeout }}
            - name: NODEWAY_DRAIN_TIMEOUT
              value: {{ . }}s
            {{- end }}
            {{- with .Values.routeSelector }}
            - name: NODEWAY_ROUTE_SELECTOR
              value: {{ quote . }}
            {{- end }}
            {{- with $store.url }}
            - name: NODEWAY_SESSION_STORE
              value: {{ quote . }}
            {{- end }}
            {{- if $storePassword }}
            - name: NODEWAY_SESSION_STORE_PASSWORD_FILE
              value: /session-store/password
            {{- end }}
            {{- if $storeCA }}
            - name: NODEWAY_SESSION_STORE_CA_FILE
              value: /session-store/ca.crt
            {{- end }}
            {{- if $storeCert }}
            - name: NODEWAY_SESSION_STORE_CERT_FILE
              value: /session-store/tls.crt
            - name: NODEWAY_SESSION_STORE_KEY_FILE
              value: /session-store/tls.key
            {{- end }}
            {{- with $tracing.endpoint }}
            - name: OTEL_EXPORTER_OTLP_ENDPOINT
              value: {{ quote . }}
            {{- end }}
            {{- with $tracing.env }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
            {{- if not .Values.gateways.enabled }}
            - name: NODEWAY_NO_GATEWAYS
              value: "true"
            {{- end }}
          ports:
            - name: admin
              containerPort: {{ .Values.adminPort | int }}
          # Ready once the configuration is loaded and the node's pods are enrolled.
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 5
          # Traffic bypasses a hung router within seconds, so a restart need not be hasty.
          livenessProbe:
            httpGet: {path: /livez, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          {{- with .Values.resources }}
          resources:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          securityContext:
            privileged: false
            # Kubernetes gives capabilities to root alone.
            runAsUser: 0
            runAsNonRoot: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add:
                # Loading eBPF programs, and entering pods' network namespaces.
                - SYS_ADMIN
                # Opening the namespaces of other users' processes.
                - SYS_PTRACE
                # Watching and closing pods' connections that bypass the router.
                - NET_ADMIN
                # Starting the proxy process as another user.
                - SETUID
                - SETGID
                # Emptying the proxy's bounding set, so that it can never gain a capability.
                - SETPCAP
                # Ending the proxy, which is another user's process.
                - KILL
            seccompProfile:
              type: RuntimeDefault
            # The runtimes' default profile forbids mounts, writing under /sys/fs/bpf, and looking into processes
            # that have another profile.
            appArmorProfile:
              type: Unconfined
            {{- with .Values.seLinuxOptions }}
            seLinuxOptions:
              {{- toYaml . | nindent 14 }}
            {{- end }}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            # The hooks attach to the pods' cgroup, and pods are found in its tree.
            - name: cgroup
              mountPath: /sys/fs/cgroup
              readOnly: true
            # Hooks and maps are pinned here, to outlive a router. Where the node has mounted nothing, the router
            # mounts a BPF file system of its own, which ends with the container.
            - name: bpffs
              mountPath: /sys/fs/bpf
            {{- if or $storePassword $storeCA $storeCert }}
            - name: session-store
              mountPath: /session-store
              readOnly: true
            {{- end }}
            {{- if $tracing.secret }}
            - name: tracing
              mountPath: /tracing
              readOnly: true
            {{- end }}
      volumes:
        {{- with $tracing.secret }}
        - name: tracing
          secret: {secretName: {{ quote . }}, defaultMode: 256}
        {{- end }}
        {{- if or $storePassword $storeCA $storeCert }}
        # A missing Secret keeps a router from the store, and not from starting.
        - name: session-store
          projected:
            defaultMode: 256
            sources:
              {{- with $storePassword }}
              - secret:
                  name: {{ quote . }}
                  optional: true
                  items: [{key: {{ dig "passwordSecret" "key" "password" $store | quote }}, path: password}]
              {{- end }}
              {{- with $storeCA }}
              - secret:
                  name: {{ quote . }}
                  optional: true
                  items: [{key: {{ dig "caSecret" "key" "ca.crt" $store | quote }}, path: ca.crt}]
              {{- end }}
              {{- with $storeCert }}
              - secret:
                  name: {{ quote . }}
                  optional: true
                  items: [{key: tls.crt, path: tls.crt}, {key: tls.key, path: tls.key}]
              {{- end }}
        {{- end }}
        - name: cgroup
          hostPath: {path: {{ .Values.hostPaths.cgroup | quote }}, type: Directory}
        - name: bpffs
          hostPath: {path: {{ .Values.hostPaths.bpffs | quote }}, type: Directory}
