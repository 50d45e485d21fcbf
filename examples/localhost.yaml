# A Gateway on localhost, which needs no cluster and no privileges. Any two web servers will do as backends:
#
#   python3 -m http.server --bind 127.0.0.1 8081 &
#   python3 -m http.server --bind 127.0.0.1 8082 &
#   nodeway run --config examples/localhost.yaml &
#
#   curl -I localhost:8080                     # x-served-by: stable for nine new users in ten, and a session cookie
#   curl -I localhost:8080 -b canary=always    # x-served-by: canary
#
# Edit this file while the router runs, and the change applies.
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata:
  name: localhost
spec:
  gatewayClassName: nodeway
  listeners:
  - {name: http, port: 8080, protocol: HTTP}
---
apiVersion: nodeway.dev/v1alpha1
kind: ExtendedHTTPRoute
metadata:
  name: web
spec:
  parentRefs:
  - name: localhost
  rules:
  - name: testers
    matches:
    - cookies:
      - {name: canary, value: always}
    backendRefs:
    - name: canary
      port: 80
      filters:
      - type: ResponseHeaderModifier
        responseHeaderModifier: {set: [{name: x-served-by, value: canary}]}
  - name: everyone
    backendRefs:
    - name: stable
      port: 80
      weight: 90
      filters:
      - type: ResponseHeaderModifier
        responseHeaderModifier: {set: [{name: x-served-by, value: stable}]}
    - name: canary
      port: 80
      weight: 10
      filters:
      - type: ResponseHeaderModifier
        responseHeaderModifier: {set: [{name: x-served-by, value: canary}]}
    sessionPersistence:
      type: Cookie
      sessionName: session
---
apiVersion: v1
kind: Service
metadata:
  name: stable
spec:
  ports:
  - {name: http, port: 80}
---
apiVersion: discovery.k8s.io/v1
kind: EndpointSlice
metadata:
  name: stable
  labels: {kubernetes.io/service-name: stable}
addressType: IPv4
ports:
- {name: http, port: 8081}
endpoints:
- addresses: [127.0.0.1]
---
apiVersion: v1
kind: Service
metadata:
  name: canary
spec:
  ports:
  - {name: http, port: 80}
---
apiVersion: discovery.k8s.io/v1
kind: EndpointSlice
metadata:
  name: canary
  labels: {kubernetes.io/service-name: canary}
addressType: IPv4
ports:
- {name: http, port: 8082}
endpoints:
- addresses: [127.0.0.1]
