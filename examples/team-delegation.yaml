# The owners of `web` hand /shop to a team, which routes it from its own namespace and can take nothing else.
#
#   nodeway explain --config examples/team-delegation.yaml http://web/shop/cart/42
apiVersion: nodeway.dev/v1alpha1
kind: ExtendedHTTPRoute
metadata: {name: web, namespace: default}
spec:
  parentRefs: [{group: "", kind: Service, name: web, port: 80}]
  rules:
    - name: shop
      matches: [{path: {value: /shop}}]
      backendRefs: [{group: nodeway.dev, kind: ExtendedHTTPRoute, name: shop, namespace: shop}]
    - name: everything-else
      backendRefs: [{name: web, port: 80}]
---
apiVersion: nodeway.dev/v1alpha1
kind: ExtendedHTTPRoute
metadata: {name: shop, namespace: shop}
spec:
  # Naming the parent is the team's consent.
  parentRefs: [{group: nodeway.dev, kind: ExtendedHTTPRoute, name: web, namespace: default}]
  rules:
    - name: cart
      matches: [{path: {value: /shop/cart}}]
      filters:
        - type: URLRewrite
          urlRewrite: {path: {type: ReplacePrefixMatch, replacePrefixMatch: /}}
      backendRefs: [{name: cart, port: 80}]
    - name: catalog
      backendRefs: [{name: catalog, port: 80}]
---
apiVersion: v1
kind: Service
metadata: {name: web, namespace: default}
spec: {selector: {app: web}, ports: [{name: http, port: 80, targetPort: 8080}]}
---
apiVersion: v1
kind: Service
metadata: {name: cart, namespace: shop}
spec: {selector: {app: cart}, ports: [{name: http, port: 80, targetPort: 8080}]}
---
apiVersion: v1
kind: Service
metadata: {name: catalog, namespace: shop}
spec: {selector: {app: catalog}, ports: [{name: http, port: 80, targetPort: 8080}]}
