# What `cargo xtask demo` runs: pods call the Service `web`, and this route decides who answers.
apiVersion: nodeway.dev/v1alpha1
kind: ExtendedHTTPRoute
metadata:
  name: web
spec:
  parentRefs:
  - {group: "", kind: Service, name: web, port: 80}
  rules:
  # Testers ask for the canary with a cookie.
  - name: testers
    matches:
    - cookies:
      - {name: canary, value: always}
    backendRefs:
    - {name: canary, port: 80}
  # One new user in ten gets the canary, and everybody stays on the pod that answered first.
  - name: everyone
    backendRefs:
    - {name: stable, port: 80, weight: 90}
    - {name: canary, port: 80, weight: 10}
    sessionPersistence:
      type: Cookie
      sessionName: session
---
# The rest is what a cluster would already hold.
apiVersion: v1
kind: Service
metadata:
  name: web
spec:
  clusterIP: 10.96.0.10
  ports:
  - {name: http, port: 80, targetPort: 8080}
---
apiVersion: v1
kind: Service
metadata:
  name: stable
spec:
  clusterIP: 10.96.0.11
  ports:
  - {name: http, port: 80, targetPort: 8080}
---
apiVersion: v1
kind: Service
metadata:
  name: canary
spec:
  clusterIP: 10.96.0.12
  ports:
  - {name: http, port: 80, targetPort: 8080}
---
apiVersion: discovery.k8s.io/v1
kind: EndpointSlice
metadata:
  name: stable
  labels: {kubernetes.io/service-name: stable}
addressType: IPv4
ports:
- {name: http, port: 8080}
endpoints:
- addresses: [10.244.0.11]
- addresses: [10.244.0.12]
- addresses: [10.244.0.13]
---
apiVersion: discovery.k8s.io/v1
kind: EndpointSlice
metadata:
  name: canary
  labels: {kubernetes.io/service-name: canary}
addressType: IPv4
ports:
- {name: http, port: 8080}
endpoints:
- addresses: [10.244.0.14]
- addresses: [10.244.0.15]
