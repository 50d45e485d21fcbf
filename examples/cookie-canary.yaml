# Calls to the Service `web` go to the canary if they carry the cookie beta=1.
#
#   nodeway explain --config examples/cookie-canary.yaml -b beta=1 http://web/
apiVersion: nodeway.dev/v1alpha1
kind: ExtendedHTTPRoute
metadata: {name: web}
spec:
  parentRefs: [{group: "", kind: Service, name: web, port: 80}]
  rules:
    - name: canary
      matches:
        - cookies: [{name: beta, value: "1"}]
      backendRefs: [{name: canary, port: 80}]
    - name: everyone-else
      backendRefs: [{name: web, port: 80}]
---
apiVersion: v1
kind: Service
metadata: {name: web}
spec: {selector: {app: web}, ports: [{name: http, port: 80, targetPort: 8080}]}
---
apiVersion: v1
kind: Service
metadata: {name: canary}
spec: {selector: {app: canary}, ports: [{name: http, port: 80, targetPort: 8080}]}
