# Flagger moves calls to the Service `shop` to each new version of the Deployment `shop`, step by step.
# It needs the MetricTemplates of deploy/monitoring/flagger.yaml in the same namespace.
apiVersion: flagger.app/v1beta1
kind: Canary
metadata: {name: shop}
spec:
  provider: gatewayapi:v1
  targetRef: {apiVersion: apps/v1, kind: Deployment, name: shop}
  service:
    port: 80
    targetPort: 8080
    # Without a timeout, Flagger 1.36 writes an empty one in an A/B test, which the API server refuses.
    timeout: 30s
    gatewayRefs: [{group: "", kind: Service, name: shop, port: 80}]
  analysis:
    interval: 1m
    threshold: 3
    stepWeight: 25
    maxWeight: 50
    metrics:
    - {name: success, templateRef: {name: nodeway-success-rate}, thresholdRange: {min: 99}, interval: 1m}
    - {name: latency, templateRef: {name: nodeway-latency}, thresholdRange: {max: 2000}, interval: 1m}
---
# Each user stays on one version, until a rollback sets its weight to 0.
apiVersion: nodeway.dev/v1alpha1
kind: SessionPolicy
metadata: {name: shop}
spec:
  targetRefs: [{kind: HTTPRoute, name: shop}]
  persistence: {name: shop}
