# Objects as release 0.1 stored them, with every field. Each later release must take them as they are:
# add to this file, and never change what it has.
apiVersion: nodeway.dev/v1alpha1
kind: ExtendedHTTPRoute
metadata: {name: stored}
spec:
  parentRefs:
  - {group: "", kind: Service, name: shop, port: 80}
  - {namespace: edge, name: public, sectionName: https}
  hostnames: [shop.example.com, "*.shop.example.com"]
  useDefaultGateways: None
  rules:
  - name: testers
    priority: -10
    matches:
    - path: {type: PathPrefix, value: /shop}
      method: GET
      headers:
      - {name: user-agent, type: Contains, value: Chrome}
      - {name: x-build, type: RegularExpression, value: "[0-9]+"}
      - {name: x-team, type: Prefix, value: web}
      - {name: x-team, type: Suffix, value: -eu}
      - {name: x-debug, value: true}
      - {name: ""}
      queryParams:
      - {name: age, type: GreaterThan, value: 18}
      - {name: age, type: LessThan, value: 65.5}
      cookies:
      - {name: user, type: List, values: [24261, "007", anna]}
      - {name: opt-out, type: Present, invert: true}
      sourceCIDRs: [10.244.0.0/16, "fd00::/8", 192.0.2.1]
    filters:
    - type: RequestHeaderModifier
      requestHeaderModifier: {set: [{name: x-a, value: 1}], add: [{name: x-b, value: two}], remove: [x-c]}
    - type: ResponseHeaderModifier
      responseHeaderModifier: {set: [{name: x-served, value: true}]}
    - type: URLRewrite
      urlRewrite: {hostname: inner.example.com, path: {type: ReplacePrefixMatch, replacePrefixMatch: /}}
    - type: RequestMirror
      requestMirror: {backendRef: {group: "", kind: Service, namespace: audit, name: log, port: 80}, percent: 10}
    - type: RequestMirror
      requestMirror: {backendRef: {name: shadow, port: 80}, fraction: {numerator: 1, denominator: 1000}}
    - type: CORS
      cors:
        allowOrigins: ["https://*.example.com", "http://localhost:3000"]
        allowMethods: [GET, POST]
        allowHeaders: ["*"]
        exposeHeaders: [x-served]
        allowCredentials: true
        maxAge: 600
    backendRefs:
    - {name: stable, port: 80, weight: 90}
    - group: gateway.networking.x-k8s.io
      kind: XBackend
      namespace: next
      name: canary
      weight: 10
      filters:
      - type: QueryParamModifier
        queryParamModifier:
          set: [{name: a, value: x}]
          add: [{name: b, value: 2}]
          addIfAbsent: [{name: c, value: z}]
          rename: [{name: old, to: new}]
          remove: [d]
    timeouts: {request: 1m30s, backendRequest: 500ms}
    retry: {codes: [502, 503], attempts: 2, backoff: 100ms}
    sessionPersistence:
      type: Cookie
      sessionName: shop
      absoluteTimeout: 8h
      idleTimeout: 30m
      cookieConfig: {lifetimeType: Permanent}
  - matches: [{path: {type: Exact, value: /old}}]
    filters:
    - type: RequestRedirect
      requestRedirect:
        scheme: https
        hostname: new.example.com
        path: {type: ReplaceFullPath, replaceFullPath: /new}
        port: 8443
        statusCode: 308
  - matches: [{path: {type: RegularExpression, value: "/cart/[0-9]+"}}]
    backendRefs: [{name: cart, port: 80}]
    sessionPersistence: {cookie: {name: cart, path: /cart, lifetimeType: Session}}
  - matches: [{path: {value: /api}}]
    backendRefs: [{name: api, port: 80}]
    sessionPersistence: {type: Header, header: {name: x-session}}
  - backendRefs: [{group: nodeway.dev, kind: ExtendedHTTPRoute, name: child}]
---
apiVersion: nodeway.dev/v1alpha1
kind: SessionPolicy
metadata: {name: stored}
spec:
  targetRefs:
  - {kind: Service, name: cart}
  - {group: nodeway.dev, kind: ExtendedHTTPRoute, name: stored, sectionName: testers}
  persistence:
    type: Cookie
    name: cart-session
    mode: Insert
    absoluteTimeout: 8h
    idleTimeout: 30m
    postOnly: false
    preserve: true
    urlParam: jsessionid
    cookie: {path: /, domain: example.com, secure: true, httpOnly: true, sameSite: None, partitioned: true, lifetimeType: Permanent}
  affinity: {by: SourceIP, timeout: 3h}
---
apiVersion: nodeway.dev/v1alpha1
kind: SessionPolicy
metadata: {name: stored-by-header}
spec:
  targetRefs: [{kind: HTTPRoute, name: api}]
  persistence: {type: Header, name: x-session, mode: Learn}
  affinity: {by: Header, name: x-user}
