# A 90:10 split that sticks. One new user in ten gets the canary, and a cookie then keeps each user on one pod,
# whatever becomes of the number of pods. A user whose canary pod goes moves to another canary pod. To roll back, set
# the canary's weight to 0, which moves its users too.
#
#   nodeway check examples/sticky-split.yaml
#   nodeway explain --config examples/sticky-split.yaml http://shop.default.svc/
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: shop
spec:
  parentRefs:
  - {group: "", kind: Service, name: shop, port: 80}
  rules:
  - backendRefs:
    - {name: shop-stable, port: 80, weight: 90}
    - {name: shop-canary, port: 80, weight: 10}
---
# A policy, unlike the rule's own `sessionPersistence`, works with Gateway API's standard channel.
apiVersion: nodeway.dev/v1alpha1
kind: SessionPolicy
metadata:
  name: shop
spec:
  targetRefs:
  - {group: gateway.networking.k8s.io, kind: HTTPRoute, name: shop}
  persistence:
    type: Cookie
    name: shop-session
    absoluteTimeout: 8h
    idleTimeout: 30m
---
# The rest is what a cluster would already hold.
apiVersion: v1
kind: Service
metadata:
  name: shop
spec:
  clusterIP: 10.96.1.10
  ports:
  - {name: http, port: 80, targetPort: 8080}
---
apiVersion: v1
kind: Service
metadata:
  name: shop-stable
spec:
  clusterIP: 10.96.1.11
  ports:
  - {name: http, port: 80, targetPort: 8080}
---
apiVersion: v1
kind: Service
metadata:
  name: shop-canary
spec:
  clusterIP: 10.96.1.12
  ports:
  - {name: http, port: 80, targetPort: 8080}
---
apiVersion: discovery.k8s.io/v1
kind: EndpointSlice
metadata:
  name: shop-stable
  labels: {kubernetes.io/service-name: shop-stable}
addressType: IPv4
ports:
- {name: http, port: 8080}
endpoints:
- {addresses: [10.245.1.1], targetRef: {kind: Pod, name: shop-stable-1}}
- {addresses: [10.245.1.2], targetRef: {kind: Pod, name: shop-stable-2}}
- {addresses: [10.245.1.3], targetRef: {kind: Pod, name: shop-stable-3}}
---
apiVersion: discovery.k8s.io/v1
kind: EndpointSlice
metadata:
  name: shop-canary
  labels: {kubernetes.io/service-name: shop-canary}
addressType: IPv4
ports:
- {name: http, port: 8080}
endpoints:
- {addresses: [10.245.1.4], targetRef: {kind: Pod, name: shop-canary-1}}
- {addresses: [10.245.1.5], targetRef: {kind: Pod, name: shop-canary-2}}
