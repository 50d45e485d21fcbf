# Prometheus rules for Nodeway. For the Prometheus Operator, this is the `spec` of a PrometheusRule.
groups:
- name: nodeway
  rules:
  # A router that fails lets connections pass, so users see no errors: they only lose their routes and sessions.
  - alert: NodewayTrafficBypassingRouter
    expr: sum by (job, instance, reason) (rate(nodeway_hook_bypassed_total{reason=~"no_router|no_listener|no_memory"}[2m])) > 0
    for: 3m
    labels: {severity: critical}
    annotations:
      summary: "Connections bypass the router at {{ $labels.instance }} ({{ $labels.reason }})"
      description: They take plain Service routing, without routes or sessions. Read the router's log.

  # Now and then a new pod dials before it is enrolled, and whatever is on the host's network never is.
  - alert: NodewayPodsBypassingRouter
    expr: |
      sum by (job, instance) (rate(nodeway_hook_bypassed_total{reason="not_enrolled"}[5m]))
        > 0.01 * sum by (job, instance) (rate(nodeway_hook_redirected_total[5m]))
    for: 10m
    labels: {severity: warning}
    annotations:
      summary: "Over 1% of routed connections at {{ $labels.instance }} come from pods that are not enrolled"
      description: "`nodeway status` in that router's pod names them, and says why."

  - alert: NodewayConnectionsUnrouted
    expr: sum by (job, service) (nodeway_unrouted_connections{reconnect!="never"}) > 0
    for: 15m
    labels: {severity: warning}
    annotations:
      summary: "Connections to {{ $labels.service }} go on bypassing its routes"
      description: They are streams, or are idle, or never pause. Annotate the Service with nodeway.dev/reconnect, as always to cut them or never to keep them.

  # A router that is down cannot report what bypasses it. The join finds routers whatever their job is called.
  - alert: NodewayRouterDown
    expr: up == 0 and on (job, instance) last_over_time(nodeway_build_info[6h])
    for: 2m
    labels: {severity: critical}
    annotations:
      summary: "The router at {{ $labels.instance }} does not answer"
      description: While it is down, the pods of its node take plain Service routing.

  # This one needs kube-state-metrics. It also sees a router that has never started.
  - alert: NodewayRouterMissing
    expr: kube_daemonset_status_number_unavailable{daemonset="nodeway"} > 0
    for: 10m
    labels: {severity: critical}
    annotations:
      summary: Some nodes have no ready router
      description: Their pods take plain Service routing. See the events of the DaemonSet and of its pods.

  - alert: NodewayEnrolmentFailing
    expr: nodeway_pods{state="failed"} > 0
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: "The router at {{ $labels.instance }} cannot enrol some pods"
      description: "`nodeway status` in that router's pod names them, and says why."

  - alert: NodewayConfigStale
    expr: nodeway_kubernetes_stale_seconds > 300 or nodeway_config_broken_files > 0
    for: 1m
    labels: {severity: warning}
    annotations:
      summary: "The router or controller at {{ $labels.instance }} has an old configuration"
      description: It cannot follow the API server, or a file no longer parses. Its endpoints may be out of date.

  # Routers report 0, so this also fires when no controller is running. The controllers may be scraped as another job.
  - alert: NodewayNoLeader
    expr: max by (cluster) (nodeway_kubernetes_leader) == 0
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: No controller holds the Lease
      description: Traffic flows, but statuses, certificates, and the Services and endpoints of Gateways are not kept up.

  - alert: NodewayInvalidRoutes
    expr: max by (job) (nodeway_config_invalid_routes) > 0
    for: 10m
    labels: {severity: warning}
    annotations:
      summary: Some routes, or rules of them, are invalid and are not served
      description: Each has Accepted=False or PartiallyInvalid=True in its status, with the reason.

  - alert: NodewayRouteFailing
    expr: |
      sum by (job, route) (rate(nodeway_requests_total{code="5xx"}[5m]))
        > 0.05 * sum by (job, route) (rate(nodeway_requests_total[5m]))
    for: 10m
    labels: {severity: warning}
    annotations:
      summary: "Over 5% of the answers on {{ $labels.route }} are 5xx or gRPC server errors"
      description: The metric of errors by reason shows those that the router made; the rest are the backend's.

  - alert: NodewayMapFilling
    expr: nodeway_map_entries / nodeway_map_capacity > 0.9
    for: 10m
    labels: {severity: warning}
    annotations:
      summary: "The eBPF map {{ $labels.map }} at {{ $labels.instance }} is over 90% full"
      description: What does not fit takes plain Service routing, or loses its affinity.

  - alert: NodewayDroppingConnections
    expr: increase(nodeway_panics_total[10m]) + increase(nodeway_hook_lost_total[10m]) > 0
    labels: {severity: warning}
    annotations:
      summary: "The router at {{ $labels.instance }} has closed connections through a fault of its own"
      description: Its log says where. Please report a panic.
