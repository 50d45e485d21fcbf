# MetricTemplates that judge a Flagger canary by what the routers see of it. Set `address` to your Prometheus.
apiVersion: flagger.app/v1beta1
kind: MetricTemplate
metadata: {name: nodeway-success-rate}
spec:
  provider: {type: prometheus, address: "http://prometheus.monitoring:9090"}
  # The percentage of the canary's requests that did not end in 5xx. A gRPC server error counts as 5xx.
  query: |
    100 * (1 - (
      sum(rate(nodeway_requests_total{backend=~"{{ namespace }}/{{ service }}-canary:.*", code="5xx"}[{{ interval }}]))
      or vector(0)
    ) / sum(rate(nodeway_requests_total{backend=~"{{ namespace }}/{{ service }}-canary:.*"}[{{ interval }}])))
---
apiVersion: flagger.app/v1beta1
kind: MetricTemplate
metadata: {name: nodeway-latency}
spec:
  provider: {type: prometheus, address: "http://prometheus.monitoring:9090"}
  # The 99th percentile of the time to the canary's response head, in milliseconds.
  query: |
    1000 * histogram_quantile(0.99, sum by (le) (
      rate(nodeway_request_duration_seconds_bucket{backend=~"{{ namespace }}/{{ service }}-canary:.*"}[{{ interval }}])
    ))
