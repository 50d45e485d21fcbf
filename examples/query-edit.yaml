# Old links keep working after a parameter is renamed, and tracking parameters never reach the app.
#
#   nodeway explain --config examples/query-edit.yaml 'http://web/search?query=red+shoes&utm_source=mail'
apiVersion: nodeway.dev/v1alpha1
kind: ExtendedHTTPRoute
metadata: {name: web}
spec:
  parentRefs: [{group: "", kind: Service, name: web, port: 80}]
  rules:
    - name: search
      matches: [{path: {value: /search}}]
      filters:
        - type: QueryParamModifier
          queryParamModifier:
            rename: [{name: query, to: q}]
            addIfAbsent: [{name: limit, value: "20"}]
            remove: [utm_source, utm_campaign]
      backendRefs: [{name: web, port: 80}]
    - name: everything-else
      backendRefs: [{name: web, port: 80}]
---
apiVersion: v1
kind: Service
metadata: {name: web}
spec: {selector: {app: web}, ports: [{name: http, port: 80, targetPort: 8080}]}
