# A request goes from the Gateway to front, which calls cart, which calls stock. A pull request has deployed a preview of
# cart, and a tester reaches it with the cookie lane=pr-42.
#
# The Gateway copies the cookie into W3C Baggage, which OpenTelemetry passes from each request to the calls that it
# causes. So applications that use OpenTelemetry need no change.
#
#   nodeway explain --config examples/previews.yaml -b lane=pr-42 http://localhost:8080/
#   nodeway explain --config examples/previews.yaml -H 'baggage: lane=pr-42' http://cart/
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: shop}
spec:
  gatewayClassName: nodeway
  listeners: [{name: http, protocol: HTTP, port: 8080}]
---
apiVersion: nodeway.dev/v1alpha1
kind: ExtendedHTTPRoute
metadata: {name: front}
spec:
  parentRefs: [{name: shop}]
  rules:
  - backendRefs: [{name: front, port: 80}]
    lanes: {from: [{cookie: lane}, {baggage: lane}]}
---
apiVersion: nodeway.dev/v1alpha1
kind: ExtendedHTTPRoute
metadata: {name: cart}
spec:
  parentRefs: [{group: "", kind: Service, name: cart, port: 80}]
  rules:
  - backendRefs: [{name: cart, port: 80}]
    lanes: {from: [{baggage: lane}]}
---
apiVersion: nodeway.dev/v1alpha1
kind: ExtendedHTTPRoute
metadata: {name: stock}
spec:
  parentRefs: [{group: "", kind: Service, name: stock, port: 80}]
  rules:
  - backendRefs: [{name: stock, port: 80}]
    lanes: {from: [{baggage: lane}]}
---
# These three are what a cluster would already hold.
apiVersion: v1
kind: Service
metadata: {name: front}
spec:
  clusterIP: 10.96.2.1
  selector: {app: front}
  ports: [{name: http, port: 80, targetPort: 8080}]
---
apiVersion: v1
kind: Service
metadata: {name: cart}
spec:
  clusterIP: 10.96.2.2
  selector: {app: cart}
  ports: [{name: http, port: 80, targetPort: 8080}]
---
apiVersion: v1
kind: Service
metadata: {name: stock}
spec:
  clusterIP: 10.96.2.3
  selector: {app: stock}
  ports: [{name: http, port: 80, targetPort: 8080}]
---
# This and its Deployment are all that the pull request adds.
apiVersion: v1
kind: Service
metadata:
  name: cart-pr-42
  labels: {nodeway.dev/lane: pr-42, nodeway.dev/lane-of: cart}
spec:
  clusterIP: 10.96.2.4
  selector: {app: cart-pr-42}
  ports: [{name: http, port: 80, targetPort: 8080}]
