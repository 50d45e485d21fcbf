image:
  # There is no published image. Build the Dockerfile, push it, and name it here.
  repository: nodeway
  # By default the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

gateways:
  # When off, only routes on Services are served, and nothing can read users' Secrets.
  enabled: true
  # The type of each Gateway's Service: LoadBalancer, NodePort or ClusterIP.
  serviceType: LoadBalancer
  # The loadBalancerClass of each new Service of that type. By default the cluster chooses.
  loadBalancerClass: ""
  # How long a router that is told to stop still accepts on Gateway ports, while load balancers take it out.
  drainDelaySeconds: 10

# The Deployment that writes statuses, Services and copies of certificates. Traffic does not pass through it.
controller:
  replicas: 2
  # Remove the taint nodeway.dev/not-ready from a node once its router is ready. This needs the right to patch Nodes.
  removeTaint: true
  resources:
    requests:
      cpu: 20m
      memory: 64Mi
    limits:
      memory: 1Gi
  # By default the routers' nodeSelector.
  nodeSelector: {}
  tolerations:
    - {key: CriticalAddonsOnly, operator: Exists}
    - {key: node-role.kubernetes.io/control-plane, operator: Exists, effect: NoSchedule}
  affinity: {}
  podLabels: {}
  podAnnotations: {}

# Serve a route on a Service only if its labels match, such as router=nodeway. By default every route is served.
routeSelector: ""

# A Valkey or Redis server through which routers share the sessions of Learn mode. The Secrets are in Nodeway's namespace.
sessionStore:
  # Such as redis://valkey.cache:6379, or rediss://user@valkey.cache/2 with TLS, a user and a database.
  url: ""
  passwordSecret: {name: "", key: password}
  # The authorities that the server's certificate is checked against. By default the image's.
  caSecret: {name: "", key: ca.crt}
  # A Secret with tls.crt and tls.key, for a server that asks for a client certificate.
  clientCertSecret: {name: ""}

# How long a stopping router's open requests and streams get to finish. By default they get an hour while another router
# runs on the node, as in an upgrade, and else 25 seconds.
drainTimeoutSeconds: null
# How long a new router must be ready before the old one on its node is told to stop.
minReadySeconds: 5
# How many nodes upgrade at once, as a number or a percentage.
maxSurge: 1

logLevel: info
# One JSON line for each request, on stdout.
accessLog: false
tracing:
  # An OTLP collector, such as http://collector.monitoring:4318. Port 4317 gets gRPC. By default only the Gateways that
  # have an XTelemetryPolicy are traced.
  endpoint: ""
  # More OTEL_* variables, as in a container's `env`.
  env: []
  # A Secret to mount at /tracing, for a variable such as OTEL_EXPORTER_OTLP_CERTIFICATE=/tracing/ca.crt.
  secret: ""
# More arguments for `nodeway run`, such as --workers=2. The controller gets those that it shares.
extraArgs: []

# The port of /metrics and the probes, on the pod's address.
adminPort: 9901

# Where the nodes mount their cgroups and their BPF file system.
hostPaths:
  cgroup: /sys/fs/cgroup
  bpffs: /sys/fs/bpf

# There is no CPU limit, since a throttled router would delay every routed request on its node.
resources:
  requests:
    cpu: 100m
    memory: 64Mi
  limits:
    memory: 1Gi

# Pods depend on their node's router, so it is the last to be evicted.
priorityClassName: system-node-critical
# A node without a router has no routes, so by default every node gets one.
tolerations:
  - operator: Exists
nodeSelector:
  kubernetes.io/os: linux
# Virtual nodes, such as Fargate's, run no DaemonSet, so a router would stay Pending there.
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms:
        - matchExpressions:
            - {key: eks.amazonaws.com/compute-type, operator: NotIn, values: [fargate]}
            - {key: type, operator: NotIn, values: [virtual-kubelet]}

podLabels: {}
podAnnotations: {}

# Adds the rights that OpenShift asks for, and leaves the controller's user to it.
openshift: false

# The usual container type may neither load eBPF programs nor look into other pods.
seLinuxOptions:
  type: spc_t
  level: s0

# Lets the chart tell its own defaults from older ones that `helm upgrade --reuse-values` has carried over.
valuesVersion: 2
