# Named testers get the preview unless they have opted out, and so does any caller with a staff header.
#
#   nodeway explain --config examples/testers.yaml -b 'user=grace; opt-out=1' http://web/
apiVersion: nodeway.dev/v1alpha1
kind: ExtendedHTTPRoute
metadata: {name: web}
spec:
  parentRefs: [{group: "", kind: Service, name: web, port: 80}]
  rules:
    - name: testers
      matches:
        - cookies:
            - {name: user, type: List, values: [ada, grace, "1042"]}
            - {name: opt-out, type: Present, invert: true}
        - headers:
            - {name: x-user-email, type: Suffix, value: "@example.com"}
      backendRefs: [{name: preview, port: 80}]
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
metadata: {name: preview}
spec: {selector: {app: preview}, ports: [{name: http, port: 80, targetPort: 8080}]}
