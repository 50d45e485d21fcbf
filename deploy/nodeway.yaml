# Made from the chart's default values by `cargo xtask manifests`.
apiVersion: v1
kind: Namespace
metadata:
  name: nodeway-system
  labels:
    # The stricter levels forbid hostPID, hostPath volumes and the router's capabilities.
    pod-security.kubernetes.io/enforce: privileged
    pod-security.kubernetes.io/audit: privileged
    pod-security.kubernetes.io/warn: privileged
---
apiVersion: v1
kind: ResourceQuota
metadata:
  name: nodeway
  namespace: "nodeway-system"
  labels:
    app.kubernetes.io/name: nodeway
    app.kubernetes.io/version: "0.1.0"
spec:
  hard:
    pods: 100k
  scopeSelector:
    matchExpressions:
      - {scopeName: PriorityClass, operator: In, values: ["system-node-critical"]}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nodeway-controller
  namespace: "nodeway-system"
  labels:
    app.kubernetes.io/name: nodeway-controller
    app.kubernetes.io/part-of: nodeway
    app.kubernetes.io/version: "0.1.0"
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: nodeway-controller
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: nodeway-controller
  namespace: "nodeway-system"
  labels:
    app.kubernetes.io/name: nodeway-controller
    app.kubernetes.io/part-of: nodeway
    app.kubernetes.io/version: "0.1.0"
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: nodeway
  namespace: "nodeway-system"
  labels:
    app.kubernetes.io/name: nodeway
    app.kubernetes.io/version: "0.1.0"
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: extendedhttproutes.nodeway.dev
  annotations:
    helm.sh/resource-policy: keep
spec:
  group: nodeway.dev
  scope: Namespaced
  names:
    kind: ExtendedHTTPRoute
    plural: extendedhttproutes
    singular: extendedhttproute
    categories:
    - nodeway
    - gateway-api
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Parent
      type: string
      jsonPath: .spec.parentRefs[*].name
    - name: Hostnames
      type: string
      jsonPath: .spec.hostnames
    - name: Accepted
      type: string
      jsonPath: .status.conditions[?(@.type=="Accepted")].status
    - name: ResolvedRefs
      type: string
      jsonPath: .status.conditions[?(@.type=="ResolvedRefs")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.status=="False")].reason
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.status=="False")].message
      priority: 1
    schema:
      openAPIV3Schema:
        description: >-
          Routes HTTP requests as an HTTPRoute does, with more ways to match, a query
          filter and delegation.
        type: object
        required:
        - spec
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            type: object
            properties:
              parentRefs:
                type: array
                items:
                  type: object
                  properties:
                    group:
                      type: string
                      description: "`gateway.networking.k8s.io` by default. Write `\"\"` for a Service and `nodeway.dev` for an ExtendedHTTPRoute."
                    kind:
                      type: string
                      description: "`Gateway` by default."
                    namespace:
                      type: string
                      description: The route's own namespace by default.
                    name:
                      type: string
                      description: The parent's name.
                      minLength: 1
                    sectionName:
                      type: string
                      description: The name of one listener, Service port or parent rule.
                    port:
                      type: integer
                      minimum: 1
                      maximum: 65535
                      description: One port of the parent. Without it, a route takes a Service's HTTP ports.
                  required:
                  - name
                  description: A Service, a Gateway, or a route that delegates to this one.
                description: >-
                  The Services and Gateways whose traffic this route takes, and the routes that
                  may delegate to it.
              hostnames:
                type: array
                items:
                  type: string
                  maxLength: 255
                  pattern: >-
                    ^(\*\.)?[A-Za-z0-9]([-A-Za-z0-9]{0,61}[A-Za-z0-9])?(\.[A-Za-z0-9]([-A-Za-z0-9]{0,61}[A-Za-z0-9])?)*$
                description: >-
                  The hosts that the route serves on a Gateway, each exact or starting with `*.`.
                  Ignored under other parents.
              rules:
                type: array
                items:
                  type: object
                  properties:
                    name:
                      type: string
                      description: >-
                        Unique within the route. Policies refer to it, and it keeps the default session
                        name the same through edits.
                      maxLength: 253
                    priority:
                      type: integer
                      description: >-
                        A higher priority wins over any more specific match of the same namespace and
                        hostname. 0 by default; may be negative.
                      minimum: -2147483648
                      maximum: 2147483647
                    matches:
                      type: array
                      items:
                        type: object
                        properties:
                          path:
                            type: object
                            properties:
                              type:
                                type: string
                                enum:
                                - PathPrefix
                                - Exact
                                - RegularExpression
                                description: "`PathPrefix` by default, which matches whole segments."
                              value:
                                type: string
                                description: "`/` by default."
                                maxLength: 1024
                              decoded:
                                type: boolean
                                description: "Matches the path as NGINX does: with its escapes decoded, `%2F` too, and with `//` merged."
                            x-kubernetes-validations:
                            - rule: >-
                                self.?type.orValue('') == 'RegularExpression' || !has(self.value) ||
                                self.value.startsWith('/')
                              message: a path must start with /
                            anyOf:
                            - properties:
                                value:
                                  pattern: ^([-A-Za-z0-9/._~!$&'()*+,;=:@]|%[0-9A-Fa-f]{2})*$
                                  not:
                                    pattern: /(\.|%2[Ee]){1,2}(/|$)
                            - required:
                              - type
                              properties:
                                type:
                                  enum:
                                  - RegularExpression
                            description: Any path by default.
                          method:
                            type: string
                            enum:
                            - GET
                            - HEAD
                            - POST
                            - PUT
                            - DELETE
                            - CONNECT
                            - OPTIONS
                            - TRACE
                            - PATCH
                            description: Any method by default.
                          headers:
                            type: array
                            items:
                              type: object
                              properties:
                                name:
                                  type: string
                                  description: An entry whose name is empty is ignored.
                                  pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]*$
                                type:
                                  type: string
                                  enum:
                                  - Exact
                                  - RegularExpression
                                  - List
                                  - Prefix
                                  - Suffix
                                  - Contains
                                  - Present
                                  - GreaterThan
                                  - LessThan
                                  description: "`Exact` by default. A regular expression must match the whole value."
                                value:
                                  x-kubernetes-preserve-unknown-fields: true
                                  maxItems: 0
                                  maxProperties: 0
                                  description: What to compare with, for every type but `List` and `Present`.
                                values:
                                  type: array
                                  items:
                                    x-kubernetes-preserve-unknown-fields: true
                                    maxItems: 0
                                    maxProperties: 0
                                  description: The values that a `List` accepts.
                                  maxItems: 1024
                                invert:
                                  type: boolean
                                  description: Negates the test, which then also holds when the name is absent.
                              required:
                              - name
                              description: A test of one header, query parameter, cookie or baggage member.
                              allOf:
                              - anyOf:
                                - required:
                                  - value
                                  properties:
                                    name: {}
                                - not:
                                    properties:
                                      name:
                                        minLength: 1
                                      type:
                                        enum:
                                        - Exact
                                        - RegularExpression
                                        - Prefix
                                        - Suffix
                                        - Contains
                                        - GreaterThan
                                        - LessThan
                              - anyOf:
                                - properties:
                                    value:
                                      pattern: ^-?[0-9]+(\.[0-9]+)?$
                                - not:
                                    required:
                                    - type
                                    properties:
                                      name:
                                        minLength: 1
                                      type:
                                        enum:
                                        - GreaterThan
                                        - LessThan
                              - anyOf:
                                - required:
                                  - values
                                  properties:
                                    values:
                                      minItems: 1
                                - not:
                                    required:
                                    - type
                                    properties:
                                      name:
                                        minLength: 1
                                      type:
                                        enum:
                                        - List
                              - anyOf:
                                - required:
                                  - type
                                  properties:
                                    type:
                                      enum:
                                      - List
                                - not:
                                    required:
                                    - values
                                    properties:
                                      name:
                                        minLength: 1
                                      values:
                                        minItems: 1
                              - anyOf:
                                - properties:
                                    value:
                                      not: {}
                                - not:
                                    required:
                                    - type
                                    properties:
                                      name:
                                        minLength: 1
                                      type:
                                        enum:
                                        - List
                                        - Present
                            description: Conditions on headers, whose names are not case-sensitive.
                          queryParams:
                            type: array
                            items:
                              type: object
                              properties:
                                name:
                                  type: string
                                  description: An entry whose name is empty is ignored.
                                type:
                                  type: string
                                  enum:
                                  - Exact
                                  - RegularExpression
                                  - List
                                  - Prefix
                                  - Suffix
                                  - Contains
                                  - Present
                                  - GreaterThan
                                  - LessThan
                                  description: "`Exact` by default. A regular expression must match the whole value."
                                value:
                                  x-kubernetes-preserve-unknown-fields: true
                                  maxItems: 0
                                  maxProperties: 0
                                  description: What to compare with, for every type but `List` and `Present`.
                                values:
                                  type: array
                                  items:
                                    x-kubernetes-preserve-unknown-fields: true
                                    maxItems: 0
                                    maxProperties: 0
                                  description: The values that a `List` accepts.
                                  maxItems: 1024
                                invert:
                                  type: boolean
                                  description: Negates the test, which then also holds when the name is absent.
                              required:
                              - name
                              description: A test of one header, query parameter, cookie or baggage member.
                              allOf:
                              - anyOf:
                                - required:
                                  - value
                                  properties:
                                    name: {}
                                - not:
                                    properties:
                                      name:
                                        minLength: 1
                                      type:
                                        enum:
                                        - Exact
                                        - RegularExpression
                                        - Prefix
                                        - Suffix
                                        - Contains
                                        - GreaterThan
                                        - LessThan
                              - anyOf:
                                - properties:
                                    value:
                                      pattern: ^-?[0-9]+(\.[0-9]+)?$
                                - not:
                                    required:
                                    - type
                                    properties:
                                      name:
                                        minLength: 1
                                      type:
                                        enum:
                                        - GreaterThan
                                        - LessThan
                              - anyOf:
                                - required:
                                  - values
                                  properties:
                                    values:
                                      minItems: 1
                                - not:
                                    required:
                                    - type
                                    properties:
                                      name:
                                        minLength: 1
                                      type:
                                        enum:
                                        - List
                              - anyOf:
                                - required:
                                  - type
                                  properties:
                                    type:
                                      enum:
                                      - List
                                - not:
                                    required:
                                    - values
                                    properties:
                                      name:
                                        minLength: 1
                                      values:
                                        minItems: 1
                              - anyOf:
                                - properties:
                                    value:
                                      not: {}
                                - not:
                                    required:
                                    - type
                                    properties:
                                      name:
                                        minLength: 1
                                      type:
                                        enum:
                                        - List
                                        - Present
                            description: Conditions on query parameters, which are compared decoded.
                          cookies:
                            type: array
                            items:
                              type: object
                              properties:
                                name:
                                  type: string
                                  description: An entry whose name is empty is ignored.
                                  pattern: ^([^;=\s]([^;=]*[^;=\s])?)?$
                                type:
                                  type: string
                                  enum:
                                  - Exact
                                  - RegularExpression
                                  - List
                                  - Prefix
                                  - Suffix
                                  - Contains
                                  - Present
                                  - GreaterThan
                                  - LessThan
                                  description: "`Exact` by default. A regular expression must match the whole value."
                                value:
                                  x-kubernetes-preserve-unknown-fields: true
                                  maxItems: 0
                                  maxProperties: 0
                                  description: What to compare with, for every type but `List` and `Present`.
                                values:
                                  type: array
                                  items:
                                    x-kubernetes-preserve-unknown-fields: true
                                    maxItems: 0
                                    maxProperties: 0
                                  description: The values that a `List` accepts.
                                  maxItems: 1024
                                invert:
                                  type: boolean
                                  description: Negates the test, which then also holds when the name is absent.
                              required:
                              - name
                              description: A test of one header, query parameter, cookie or baggage member.
                              allOf:
                              - anyOf:
                                - required:
                                  - value
                                  properties:
                                    name: {}
                                - not:
                                    properties:
                                      name:
                                        minLength: 1
                                      type:
                                        enum:
                                        - Exact
                                        - RegularExpression
                                        - Prefix
                                        - Suffix
                                        - Contains
                                        - GreaterThan
                                        - LessThan
                              - anyOf:
                                - properties:
                                    value:
                                      pattern: ^-?[0-9]+(\.[0-9]+)?$
                                - not:
                                    required:
                                    - type
                                    properties:
                                      name:
                                        minLength: 1
                                      type:
                                        enum:
                                        - GreaterThan
                                        - LessThan
                              - anyOf:
                                - required:
                                  - values
                                  properties:
                                    values:
                                      minItems: 1
                                - not:
                                    required:
                                    - type
                                    properties:
                                      name:
                                        minLength: 1
                                      type:
                                        enum:
                                        - List
                              - anyOf:
                                - required:
                                  - type
                                  properties:
                                    type:
                                      enum:
                                      - List
                                - not:
                                    required:
                                    - values
                                    properties:
                                      name:
                                        minLength: 1
                                      values:
                                        minItems: 1
                              - anyOf:
                                - properties:
                                    value:
                                      not: {}
                                - not:
                                    required:
                                    - type
                                    properties:
                                      name:
                                        minLength: 1
                                      type:
                                        enum:
                                        - List
                                        - Present
                            description: Conditions on cookies.
                          baggage:
                            type: array
                            items:
                              type: object
                              properties:
                                name:
                                  type: string
                                  description: An entry whose name is empty is ignored.
                                  pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]*$
                                type:
                                  type: string
                                  enum:
                                  - Exact
                                  - RegularExpression
                                  - List
                                  - Prefix
                                  - Suffix
                                  - Contains
                                  - Present
                                  - GreaterThan
                                  - LessThan
                                  description: "`Exact` by default. A regular expression must match the whole value."
                                value:
                                  x-kubernetes-preserve-unknown-fields: true
                                  maxItems: 0
                                  maxProperties: 0
                                  description: What to compare with, for every type but `List` and `Present`.
                                values:
                                  type: array
                                  items:
                                    x-kubernetes-preserve-unknown-fields: true
                                    maxItems: 0
                                    maxProperties: 0
                                  description: The values that a `List` accepts.
                                  maxItems: 1024
                                invert:
                                  type: boolean
                                  description: Negates the test, which then also holds when the name is absent.
                              required:
                              - name
                              description: A test of one header, query parameter, cookie or baggage member.
                              allOf:
                              - anyOf:
                                - required:
                                  - value
                                  properties:
                                    name: {}
                                - not:
                                    properties:
                                      name:
                                        minLength: 1
                                      type:
                                        enum:
                                        - Exact
                                        - RegularExpression
                                        - Prefix
                                        - Suffix
                                        - Contains
                                        - GreaterThan
                                        - LessThan
                              - anyOf:
                                - properties:
                                    value:
                                      pattern: ^-?[0-9]+(\.[0-9]+)?$
                                - not:
                                    required:
                                    - type
                                    properties:
                                      name:
                                        minLength: 1
                                      type:
                                        enum:
                                        - GreaterThan
                                        - LessThan
                              - anyOf:
                                - required:
                                  - values
                                  properties:
                                    values:
                                      minItems: 1
                                - not:
                                    required:
                                    - type
                                    properties:
                                      name:
                                        minLength: 1
                                      type:
                                        enum:
                                        - List
                              - anyOf:
                                - required:
                                  - type
                                  properties:
                                    type:
                                      enum:
                                      - List
                                - not:
                                    required:
                                    - values
                                    properties:
                                      name:
                                        minLength: 1
                                      values:
                                        minItems: 1
                              - anyOf:
                                - properties:
                                    value:
                                      not: {}
                                - not:
                                    required:
                                    - type
                                    properties:
                                      name:
                                        minLength: 1
                                      type:
                                        enum:
                                        - List
                                        - Present
                            description: >-
                              Conditions on members of the W3C `baggage` header, whose values are compared
                              decoded.
                          sourceCIDRs:
                            type: array
                            items:
                              type: string
                              pattern: >-
                                ^(((25[0-5]|2[0-4][0-9]|[01]?[0-9]?[0-9])\.){3}(25[0-5]|2[0-4][0-9]|[01]?[0-9]?[0-9])(/(3[0-2]|[0-2]?[0-9]))?|[0-9A-Fa-f]*:[0-9A-Fa-f:.]+(/(12[0-8]|1[01][0-9]|0?[0-9]?[0-9]))?)$
                            description: The caller's address must be in one of these ranges.
                        description: Conditions that must all hold.
                      description: Any one of these selects the rule. With none, every request does.
                      maxItems: 64
                    filters:
                      maxItems: 16
                      x-kubernetes-validations:
                      - rule: self.filter(f, has(f.requestRedirect) || has(f.urlRewrite)).size() <= 1
                        message: give one RequestRedirect or one URLRewrite at most
                      - rule: self.filter(f, has(f.requestHeaderModifier)).size() <= 1
                        message: RequestHeaderModifier may be given once
                      - rule: self.filter(f, has(f.responseHeaderModifier)).size() <= 1
                        message: ResponseHeaderModifier may be given once
                      - rule: self.filter(f, has(f.forwardedHeaders)).size() <= 1
                        message: ForwardedHeaders may be given once
                      - rule: self.filter(f, has(f.queryParamModifier)).size() <= 1
                        message: QueryParamModifier may be given once
                      - rule: self.filter(f, has(f.baggageModifier)).size() <= 1
                        message: BaggageModifier may be given once
                      - rule: self.filter(f, has(f.responseCookieModifier)).size() <= 1
                        message: ResponseCookieModifier may be given once
                      - rule: self.filter(f, has(f.requestBodyLimit)).size() <= 1
                        message: RequestBodyLimit may be given once
                      - rule: self.filter(f, has(f.cors)).size() <= 1
                        message: CORS may be given once
                      - rule: self.filter(f, has(f.externalAuth)).size() <= 1
                        message: ExternalAuth may be given once
                      - rule: self.filter(f, has(f.directResponse)).size() <= 1
                        message: DirectResponse may be given once
                      - rule: self.filter(f, has(f.concurrencyLimit)).size() <= 1
                        message: ConcurrencyLimit may be given once
                      - rule: self.filter(f, has(f.fault)).size() <= 1
                        message: Fault may be given once
                      type: array
                      items:
                        type: object
                        properties:
                          type:
                            type: string
                            enum:
                            - RequestHeaderModifier
                            - ResponseHeaderModifier
                            - ForwardedHeaders
                            - QueryParamModifier
                            - BaggageModifier
                            - ResponseCookieModifier
                            - RequestBodyLimit
                            - RequestRedirect
                            - URLRewrite
                            - RequestMirror
                            - CORS
                            - ExternalAuth
                            - DirectResponse
                            - RateLimit
                            - ConcurrencyLimit
                            - Fault
                            description: Which filter this is.
                          requestHeaderModifier:
                            type: object
                            properties:
                              set:
                                type: array
                                items:
                                  type: object
                                  properties:
                                    name:
                                      type: string
                                      maxLength: 256
                                      pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                      description: The header, parameter or member.
                                    value:
                                      x-kubernetes-preserve-unknown-fields: true
                                      maxItems: 0
                                      maxProperties: 0
                                      description: Literal text.
                                      pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                    valueFrom:
                                      type: object
                                      properties:
                                        cookie:
                                          pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                          type: string
                                          description: The name of a cookie.
                                        header:
                                          type: string
                                          maxLength: 256
                                          pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                          description: The name of a header.
                                        queryParam:
                                          type: string
                                          description: The name of a query parameter.
                                          minLength: 1
                                      description: >-
                                        In place of `value`, a part of the request as it arrived. Not for response
                                        headers.
                                      minProperties: 1
                                      maxProperties: 1
                                  required:
                                  - name
                                  oneOf:
                                  - required:
                                    - value
                                  - required:
                                    - valueFrom
                                description: Replaces every value of a header, or adds it.
                              add:
                                type: array
                                items:
                                  type: object
                                  properties:
                                    name:
                                      type: string
                                      maxLength: 256
                                      pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                      description: The header, parameter or member.
                                    value:
                                      x-kubernetes-preserve-unknown-fields: true
                                      maxItems: 0
                                      maxProperties: 0
                                      description: Literal text.
                                      pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                    valueFrom:
                                      type: object
                                      properties:
                                        cookie:
                                          pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                          type: string
                                          description: The name of a cookie.
                                        header:
                                          type: string
                                          maxLength: 256
                                          pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                          description: The name of a header.
                                        queryParam:
                                          type: string
                                          description: The name of a query parameter.
                                          minLength: 1
                                      description: >-
                                        In place of `value`, a part of the request as it arrived. Not for response
                                        headers.
                                      minProperties: 1
                                      maxProperties: 1
                                  required:
                                  - name
                                  oneOf:
                                  - required:
                                    - value
                                  - required:
                                    - valueFrom
                                description: Adds a value to those that a header has.
                              remove:
                                type: array
                                items:
                                  type: string
                                  maxLength: 256
                                  pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                description: The headers to remove.
                            description: Edits the request's headers.
                          responseHeaderModifier:
                            type: object
                            properties:
                              set:
                                type: array
                                items:
                                  type: object
                                  properties:
                                    name:
                                      type: string
                                      maxLength: 256
                                      pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                      description: The header, parameter or member.
                                    value:
                                      x-kubernetes-preserve-unknown-fields: true
                                      maxItems: 0
                                      maxProperties: 0
                                      description: Literal text.
                                      pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                    valueFrom:
                                      type: object
                                      properties:
                                        cookie:
                                          pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                          type: string
                                          description: The name of a cookie.
                                        header:
                                          type: string
                                          maxLength: 256
                                          pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                          description: The name of a header.
                                        queryParam:
                                          type: string
                                          description: The name of a query parameter.
                                          minLength: 1
                                      description: >-
                                        In place of `value`, a part of the request as it arrived. Not for response
                                        headers.
                                      minProperties: 1
                                      maxProperties: 1
                                  required:
                                  - name
                                  - value
                                  oneOf:
                                  - required:
                                    - value
                                  - required:
                                    - valueFrom
                                description: Replaces every value of a header, or adds it.
                              add:
                                type: array
                                items:
                                  type: object
                                  properties:
                                    name:
                                      type: string
                                      maxLength: 256
                                      pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                      description: The header, parameter or member.
                                    value:
                                      x-kubernetes-preserve-unknown-fields: true
                                      maxItems: 0
                                      maxProperties: 0
                                      description: Literal text.
                                      pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                    valueFrom:
                                      type: object
                                      properties:
                                        cookie:
                                          pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                          type: string
                                          description: The name of a cookie.
                                        header:
                                          type: string
                                          maxLength: 256
                                          pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                          description: The name of a header.
                                        queryParam:
                                          type: string
                                          description: The name of a query parameter.
                                          minLength: 1
                                      description: >-
                                        In place of `value`, a part of the request as it arrived. Not for response
                                        headers.
                                      minProperties: 1
                                      maxProperties: 1
                                  required:
                                  - name
                                  - value
                                  oneOf:
                                  - required:
                                    - value
                                  - required:
                                    - valueFrom
                                description: Adds a value to those that a header has.
                              remove:
                                type: array
                                items:
                                  type: string
                                  maxLength: 256
                                  pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                description: The headers to remove.
                            description: Edits the response's headers.
                          forwardedHeaders:
                            type: object
                            properties:
                              style:
                                type: string
                                enum:
                                - IngressNginx
                                - Nginx
                                - Envoy
                                description: The proxy whose headers the backend expects.
                            required:
                            - style
                            description: >-
                              At a Gateway, tells the backend who the client is in the headers that another
                              proxy would set.
                          queryParamModifier:
                            type: object
                            properties:
                              set:
                                x-kubernetes-list-type: map
                                x-kubernetes-list-map-keys:
                                - name
                                type: array
                                items:
                                  type: object
                                  properties:
                                    name:
                                      type: string
                                      description: The header, parameter or member.
                                      minLength: 1
                                    value:
                                      x-kubernetes-preserve-unknown-fields: true
                                      maxItems: 0
                                      maxProperties: 0
                                      description: Literal text.
                                    valueFrom:
                                      type: object
                                      properties:
                                        cookie:
                                          pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                          type: string
                                          description: The name of a cookie.
                                        header:
                                          type: string
                                          maxLength: 256
                                          pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                          description: The name of a header.
                                        queryParam:
                                          type: string
                                          description: The name of a query parameter.
                                          minLength: 1
                                      description: >-
                                        In place of `value`, a part of the request as it arrived. Not for response
                                        headers.
                                      minProperties: 1
                                      maxProperties: 1
                                  required:
                                  - name
                                  oneOf:
                                  - required:
                                    - value
                                  - required:
                                    - valueFrom
                                description: Replaces the value of a parameter that is present, and drops its repeats.
                                maxItems: 16
                              add:
                                x-kubernetes-list-type: map
                                x-kubernetes-list-map-keys:
                                - name
                                type: array
                                items:
                                  type: object
                                  properties:
                                    name:
                                      type: string
                                      description: The header, parameter or member.
                                      minLength: 1
                                    value:
                                      x-kubernetes-preserve-unknown-fields: true
                                      maxItems: 0
                                      maxProperties: 0
                                      description: Literal text.
                                    valueFrom:
                                      type: object
                                      properties:
                                        cookie:
                                          pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                          type: string
                                          description: The name of a cookie.
                                        header:
                                          type: string
                                          maxLength: 256
                                          pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                          description: The name of a header.
                                        queryParam:
                                          type: string
                                          description: The name of a query parameter.
                                          minLength: 1
                                      description: >-
                                        In place of `value`, a part of the request as it arrived. Not for response
                                        headers.
                                      minProperties: 1
                                      maxProperties: 1
                                  required:
                                  - name
                                  oneOf:
                                  - required:
                                    - value
                                  - required:
                                    - valueFrom
                                description: Appends a parameter, even if it is present.
                                maxItems: 16
                              addIfAbsent:
                                x-kubernetes-list-type: map
                                x-kubernetes-list-map-keys:
                                - name
                                type: array
                                items:
                                  type: object
                                  properties:
                                    name:
                                      type: string
                                      description: The header, parameter or member.
                                      minLength: 1
                                    value:
                                      x-kubernetes-preserve-unknown-fields: true
                                      maxItems: 0
                                      maxProperties: 0
                                      description: Literal text.
                                    valueFrom:
                                      type: object
                                      properties:
                                        cookie:
                                          pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                          type: string
                                          description: The name of a cookie.
                                        header:
                                          type: string
                                          maxLength: 256
                                          pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                          description: The name of a header.
                                        queryParam:
                                          type: string
                                          description: The name of a query parameter.
                                          minLength: 1
                                      description: >-
                                        In place of `value`, a part of the request as it arrived. Not for response
                                        headers.
                                      minProperties: 1
                                      maxProperties: 1
                                  required:
                                  - name
                                  oneOf:
                                  - required:
                                    - value
                                  - required:
                                    - valueFrom
                                description: Appends a parameter unless it is present.
                                maxItems: 16
                              rename:
                                x-kubernetes-list-type: map
                                x-kubernetes-list-map-keys:
                                - name
                                type: array
                                items:
                                  type: object
                                  properties:
                                    name:
                                      type: string
                                      description: The name in the request.
                                      minLength: 1
                                    to:
                                      type: string
                                      description: The name that the backend sees.
                                      minLength: 1
                                  required:
                                  - name
                                  - to
                                description: Renames every occurrence of a parameter, in place.
                                maxItems: 16
                              remove:
                                type: array
                                items:
                                  type: string
                                  minLength: 1
                                description: Removes every occurrence of these parameters.
                                maxItems: 16
                                x-kubernetes-list-type: set
                            description: Edits the query, and leaves the parameters that it does not name as they came.
                          baggageModifier:
                            type: object
                            properties:
                              set:
                                x-kubernetes-list-type: map
                                x-kubernetes-list-map-keys:
                                - name
                                type: array
                                items:
                                  type: object
                                  properties:
                                    name:
                                      type: string
                                      maxLength: 256
                                      pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                      description: The header, parameter or member.
                                    value:
                                      x-kubernetes-preserve-unknown-fields: true
                                      maxItems: 0
                                      maxProperties: 0
                                      description: Literal text.
                                    valueFrom:
                                      type: object
                                      properties:
                                        cookie:
                                          pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                          type: string
                                          description: The name of a cookie.
                                        header:
                                          type: string
                                          maxLength: 256
                                          pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                          description: The name of a header.
                                        queryParam:
                                          type: string
                                          description: The name of a query parameter.
                                          minLength: 1
                                      description: >-
                                        In place of `value`, a part of the request as it arrived. Not for response
                                        headers.
                                      minProperties: 1
                                      maxProperties: 1
                                  required:
                                  - name
                                  oneOf:
                                  - required:
                                    - value
                                  - required:
                                    - valueFrom
                                description: Replaces a member, or adds it.
                                maxItems: 16
                              remove:
                                type: array
                                items:
                                  type: string
                                  maxLength: 256
                                  pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                description: The members to remove.
                                maxItems: 16
                                x-kubernetes-list-type: set
                            description: >-
                              Edits the request's W3C baggage, and leaves the members that it does not name
                              as they came.
                          responseCookieModifier:
                            type: object
                            properties:
                              cookies:
                                x-kubernetes-list-type: map
                                x-kubernetes-list-map-keys:
                                - name
                                type: array
                                items:
                                  type: object
                                  properties:
                                    name:
                                      pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                      type: string
                                      description: The cookie's name.
                                    path:
                                      type: string
                                      maxLength: 1024
                                      pattern: ^/[!-:<-~]*$
                                      description: Replaces Path.
                                    domain:
                                      type: string
                                      description: Replaces Domain. Empty text removes it.
                                      pattern: ^(\.?[A-Za-z0-9]([-A-Za-z0-9.]*[A-Za-z0-9])?)?$
                                    secure:
                                      type: boolean
                                      description: Adds or removes Secure.
                                    httpOnly:
                                      type: boolean
                                      description: Adds or removes HttpOnly.
                                    sameSite:
                                      type: string
                                      enum:
                                      - Lax
                                      - Strict
                                      - None
                                      - Unset
                                      description: Replaces SameSite. `Unset` removes it.
                                  required:
                                  - name
                                  description: An attribute that is left out stays as the backend set it.
                                description: The cookies to edit.
                                minItems: 1
                                maxItems: 16
                            required:
                            - cookies
                            description: Edits the attributes of the cookies that the backend sets.
                          requestBodyLimit:
                            type: object
                            properties:
                              maxBytes:
                                type: integer
                                minimum: 0
                                description: The largest body that passes.
                                maximum: 9007199254740992
                            required:
                            - maxBytes
                            description: Answers 413 to a request whose body is larger.
                          requestRedirect:
                            type: object
                            properties:
                              scheme:
                                type: string
                                enum:
                                - http
                                - https
                                description: The scheme to redirect to.
                              hostname:
                                type: string
                                maxLength: 253
                                pattern: >-
                                  ^[A-Za-z0-9]([-A-Za-z0-9]{0,61}[A-Za-z0-9])?(\.[A-Za-z0-9]([-A-Za-z0-9]{0,61}[A-Za-z0-9])?)*$
                                description: The host to redirect to.
                              path:
                                type: object
                                properties:
                                  type:
                                    type: string
                                    enum:
                                    - ReplaceFullPath
                                    - ReplacePrefixMatch
                                    - ReplaceRegex
                                    description: Which of the other fields is set.
                                  replaceFullPath:
                                    type: string
                                    description: Replaces the whole path.
                                    pattern: ^(/([-A-Za-z0-9/._~!$&'()*+,;=:@]|%[0-9A-Fa-f]{2})*)?$
                                  replacePrefixMatch:
                                    type: string
                                    description: Replaces the part of the path that a `PathPrefix` matched.
                                    pattern: ^(/([-A-Za-z0-9/._~!$&'()*+,;=:@]|%[0-9A-Fa-f]{2})*)?$
                                  replaceRegex:
                                    type: object
                                    properties:
                                      pattern:
                                        type: string
                                        description: >-
                                          It is searched for in the path as it is forwarded, with its escapes. Use `^`
                                          and `$` to match all of it.
                                        minLength: 1
                                        maxLength: 1024
                                      substitution:
                                        type: string
                                        description: "`$1` or `${name}` stands for a group, and `$$` for a dollar sign."
                                        maxLength: 1024
                                      decoded:
                                        type: boolean
                                        description: >-
                                          Rewrites the path as a match with `decoded` reads it, so that the backend gets
                                          it decoded and with `//` merged.
                                    required:
                                    - pattern
                                    - substitution
                                    description: Replaces each match of a regular expression. A path with none stays as it is.
                                required:
                                - type
                                x-kubernetes-validations:
                                - rule: >-
                                    has(self.replaceFullPath) == (self.type == 'ReplaceFullPath') &&
                                    has(self.replacePrefixMatch) == (self.type == 'ReplacePrefixMatch') && has(self.replaceRegex)
                                    == (self.type == 'ReplaceRegex')
                                  message: set the one field that type names
                                description: The path to redirect to.
                              query:
                                type: string
                                description: The query to redirect to, without its `?`. An empty one drops the request's.
                                maxLength: 1024
                                pattern: ^([-A-Za-z0-9/._~!$&'()*+,;=:@?]|%[0-9A-Fa-f]{2})*$
                              port:
                                type: integer
                                minimum: 1
                                maximum: 65535
                                description: >-
                                  By default the usual port of `scheme` if that is set, else the port that was
                                  dialled.
                              statusCode:
                                type: integer
                                minimum: 0
                                maximum: 65535
                                description: 302 by default.
                                enum:
                                - 301
                                - 302
                                - 303
                                - 307
                                - 308
                            description: Answers with a redirect. The rule must have no backends.
                          urlRewrite:
                            type: object
                            properties:
                              hostname:
                                type: string
                                maxLength: 253
                                pattern: >-
                                  ^[A-Za-z0-9]([-A-Za-z0-9]{0,61}[A-Za-z0-9])?(\.[A-Za-z0-9]([-A-Za-z0-9]{0,61}[A-Za-z0-9])?)*$
                                description: The Host that the backend sees.
                              path:
                                type: object
                                properties:
                                  type:
                                    type: string
                                    enum:
                                    - ReplaceFullPath
                                    - ReplacePrefixMatch
                                    - ReplaceRegex
                                    description: Which of the other fields is set.
                                  replaceFullPath:
                                    type: string
                                    description: Replaces the whole path.
                                    pattern: ^(/([-A-Za-z0-9/._~!$&'()*+,;=:@]|%[0-9A-Fa-f]{2})*)?$
                                  replacePrefixMatch:
                                    type: string
                                    description: Replaces the part of the path that a `PathPrefix` matched.
                                    pattern: ^(/([-A-Za-z0-9/._~!$&'()*+,;=:@]|%[0-9A-Fa-f]{2})*)?$
                                  replaceRegex:
                                    type: object
                                    properties:
                                      pattern:
                                        type: string
                                        description: >-
                                          It is searched for in the path as it is forwarded, with its escapes. Use `^`
                                          and `$` to match all of it.
                                        minLength: 1
                                        maxLength: 1024
                                      substitution:
                                        type: string
                                        description: "`$1` or `${name}` stands for a group, and `$$` for a dollar sign."
                                        maxLength: 1024
                                      decoded:
                                        type: boolean
                                        description: >-
                                          Rewrites the path as a match with `decoded` reads it, so that the backend gets
                                          it decoded and with `//` merged.
                                    required:
                                    - pattern
                                    - substitution
                                    description: Replaces each match of a regular expression. A path with none stays as it is.
                                required:
                                - type
                                x-kubernetes-validations:
                                - rule: >-
                                    has(self.replaceFullPath) == (self.type == 'ReplaceFullPath') &&
                                    has(self.replacePrefixMatch) == (self.type == 'ReplacePrefixMatch') && has(self.replaceRegex)
                                    == (self.type == 'ReplaceRegex')
                                  message: set the one field that type names
                                description: The path that the backend sees.
                            description: Changes the host or the path that the backend sees.
                          requestMirror:
                            type: object
                            properties:
                              backendRef:
                                type: object
                                properties:
                                  group:
                                    type: string
                                    description: Empty by default, which is right for a Service.
                                  kind:
                                    type: string
                                    description: "`Service` by default."
                                  namespace:
                                    type: string
                                    description: >-
                                      The route's own namespace by default. Under a Gateway, another needs a
                                      ReferenceGrant.
                                  name:
                                    type: string
                                    description: The backend's name.
                                    minLength: 1
                                  port:
                                    type: integer
                                    minimum: 1
                                    maximum: 65535
                                    description: Required for a Service.
                                required:
                                - name
                                x-kubernetes-validations:
                                - rule: >-
                                    has(self.port) || self.?group.orValue('') != '' ||
                                    self.?kind.orValue('Service') != 'Service'
                                  message: a Service needs a port
                                description: Where the copies go.
                              percent:
                                type: integer
                                minimum: 0
                                description: The share of requests to copy. All by default.
                                maximum: 100
                              fraction:
                                type: object
                                properties:
                                  numerator:
                                    type: integer
                                    minimum: 0
                                    description: At most the denominator.
                                    maximum: 4294967295
                                  denominator:
                                    type: integer
                                    minimum: 1
                                    description: 100 by default.
                                    maximum: 4294967295
                                required:
                                - numerator
                                x-kubernetes-validations:
                                - rule: self.numerator <= self.?denominator.orValue(100)
                                  message: the numerator cannot exceed the denominator
                                description: The share as a fraction, in place of `percent`.
                            required:
                            - backendRef
                            x-kubernetes-validations:
                            - rule: "!has(self.percent) || !has(self.fraction)"
                              message: give percent or fraction, not both
                            description: Sends a copy of the request elsewhere, and ignores the answer.
                          cors:
                            type: object
                            properties:
                              allowOrigins:
                                type: array
                                items:
                                  type: string
                                  pattern: ^(\*|https?://(\*|(\*\.)?[-A-Za-z0-9.]+)(:[0-9]{1,5})?)$
                                description: >-
                                  Origins such as `https://app.example.com` or `https://*.example.com`, or `*`
                                  for all.
                              allowOriginPattern:
                                type: string
                                description: A regular expression for more origins. It must match the whole Origin header.
                                minLength: 1
                                maxLength: 4096
                              allowMethods:
                                type: array
                                items:
                                  type: string
                                  enum:
                                  - GET
                                  - HEAD
                                  - POST
                                  - PUT
                                  - DELETE
                                  - CONNECT
                                  - OPTIONS
                                  - TRACE
                                  - PATCH
                                  - "*"
                                description: Methods, or `*` for all.
                              allowHeaders:
                                type: array
                                items:
                                  type: string
                                  maxLength: 256
                                  pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                description: The request headers that a script may send, or `*` for all.
                              exposeHeaders:
                                type: array
                                items:
                                  type: string
                                  maxLength: 256
                                  pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                description: The response headers that a script may read.
                              allowCredentials:
                                type: boolean
                                description: Whether requests may carry cookies and other credentials.
                              maxAge:
                                type: integer
                                minimum: 1
                                description: The seconds for which a browser may keep a preflight's answer. 5 by default.
                                maximum: 4294967295
                            description: Answers CORS preflights, and adds CORS headers to responses.
                          externalAuth:
                            type: object
                            properties:
                              protocol:
                                type: string
                                enum:
                                - HTTP
                                - GRPC
                                description: "`GRPC` is Envoy's ext_authz protocol."
                              backendRef:
                                type: object
                                properties:
                                  group:
                                    type: string
                                    description: Empty by default, which is right for a Service.
                                  kind:
                                    type: string
                                    description: "`Service` by default."
                                  namespace:
                                    type: string
                                    description: >-
                                      The route's own namespace by default. Under a Gateway, another needs a
                                      ReferenceGrant.
                                  name:
                                    type: string
                                    description: The backend's name.
                                    minLength: 1
                                  port:
                                    type: integer
                                    minimum: 1
                                    maximum: 65535
                                    description: Required for a Service.
                                required:
                                - name
                                x-kubernetes-validations:
                                - rule: >-
                                    has(self.port) || self.?group.orValue('') != '' ||
                                    self.?kind.orValue('Service') != 'Service'
                                  message: a Service needs a port
                                description: The auth server.
                              http:
                                type: object
                                properties:
                                  path:
                                    type: string
                                    description: Put before the request's path.
                                    maxLength: 1024
                                  allowedHeaders:
                                    type: array
                                    items:
                                      type: string
                                      maxLength: 256
                                      pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                    description: The request's headers that the server gets, besides `Host` and `Authorization`.
                                  allowedResponseHeaders:
                                    type: array
                                    items:
                                      type: string
                                      maxLength: 256
                                      pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                    description: >-
                                      The headers of the server's answer that the backend gets. The client's own are
                                      removed.
                                  subrequest:
                                    type: object
                                    properties:
                                      target:
                                        type: string
                                        description: >-
                                          The path and query to ask. It may hold `$scheme`, `$host`, `$http_host`,
                                          `$request_uri` and `$escaped_request_uri`.
                                        pattern: ^/
                                      host:
                                        type: string
                                        description: The Host to send. The request's own by default.
                                      method:
                                        type: string
                                        description: "`GET` by default."
                                        enum:
                                        - GET
                                        - HEAD
                                        - POST
                                        - PUT
                                        - PATCH
                                        - DELETE
                                        - OPTIONS
                                      signIn:
                                        type: string
                                        description: The URL that a client is redirected to after a 401, with the same variables.
                                    required:
                                    - target
                                    description: >-
                                      Asks one fixed URL, as NGINX's `auth_request` does. Any 2xx then lets a request
                                      in, and without `allowedHeaders` the server gets all headers.
                                description: For protocol `HTTP`.
                              grpc:
                                type: object
                                properties:
                                  allowedHeaders:
                                    type: array
                                    items:
                                      type: string
                                      maxLength: 256
                                      pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                    description: The request's headers that the server gets. All by default.
                                description: For protocol `GRPC`.
                              forwardBody:
                                type: object
                                properties:
                                  maxSize:
                                    type: integer
                                    minimum: 0
                                    description: >-
                                      In bytes. A request with a larger body gets 413. With 0, the default, no body
                                      is sent.
                                    maximum: 4294967295
                                description: Sends the auth server the request's body too.
                            required:
                            - protocol
                            - backendRef
                            x-kubernetes-validations:
                            - rule: "self.protocol == 'HTTP' ? !has(self.grpc) : !has(self.http)"
                              message: http is for protocol HTTP, and grpc is for protocol GRPC
                            description: Asks an auth server whether to let the request in. It works only at a Gateway.
                          directResponse:
                            type: object
                            properties:
                              statusCode:
                                type: integer
                                minimum: 200
                                maximum: 599
                                description: With 401 or 403 the rule counts as guarded.
                              body:
                                type: string
                                description: Up to 4 KiB. Empty by default.
                                maxLength: 4096
                              contentType:
                                type: string
                                description: "`text/plain; charset=utf-8` by default, if there is a body."
                            required:
                            - statusCode
                            description: Answers the request without a backend.
                          rateLimit:
                            type: object
                            properties:
                              requests:
                                type: integer
                                minimum: 1
                                description: How many requests pass in each `per`, in the long run.
                                maximum: 4294967295
                              per:
                                type: string
                                maxLength: 28
                                pattern: ^([0-9]{1,5}(h|m|s|ms)){1,4}$
                                description: A duration such as `1s` or `1m`.
                                not:
                                  pattern: ^[^1-9]*$
                              burst:
                                type: integer
                                minimum: 1
                                description: How many may come at once. `requests` by default.
                                maximum: 4294967295
                              by:
                                type: string
                                enum:
                                - SourceIP
                                - Header
                                - Cookie
                                description: What has a limit of its own. By default the whole rule shares one.
                              name:
                                type: string
                                description: The header or cookie. Requests that lack it share one limit.
                                minLength: 1
                                maxLength: 256
                              statusCode:
                                type: integer
                                minimum: 0
                                maximum: 65535
                                description: The answer past the limit. 429 by default.
                                enum:
                                - 429
                                - 503
                            required:
                            - requests
                            - per
                            x-kubernetes-validations:
                            - rule: (has(self.by) && self.by != 'SourceIP') == has(self.name)
                              message: by Header and by Cookie need a name, and nothing else takes one
                            description: Refuses requests past a rate. Each router counts alone.
                          concurrencyLimit:
                            type: object
                            properties:
                              requests:
                                type: integer
                                minimum: 1
                                description: >-
                                  How many requests one client address may have open. A route's rules with the
                                  same number share the count.
                                maximum: 4294967295
                            required:
                            - requests
                            description: >-
                              Answers 503 to a client that has too many requests open. Each router counts
                              alone.
                          fault:
                            type: object
                            properties:
                              delay:
                                type: object
                                properties:
                                  duration:
                                    type: string
                                    maxLength: 28
                                    pattern: ^([0-9]{1,5}(h|m|s|ms)){1,4}$
                                    description: Such as `500ms`, and at most `10m`.
                                  percent:
                                    type: integer
                                    minimum: 0
                                    description: The share of requests to delay. All by default.
                                    maximum: 100
                                  fraction:
                                    type: object
                                    properties:
                                      numerator:
                                        type: integer
                                        minimum: 0
                                        description: At most the denominator.
                                        maximum: 4294967295
                                      denominator:
                                        type: integer
                                        minimum: 1
                                        description: 100 by default.
                                        maximum: 4294967295
                                    required:
                                    - numerator
                                    x-kubernetes-validations:
                                    - rule: self.numerator <= self.?denominator.orValue(100)
                                      message: the numerator cannot exceed the denominator
                                    description: The share as a fraction, in place of `percent`.
                                required:
                                - duration
                                not:
                                  required:
                                  - percent
                                  - fraction
                                description: Makes requests wait before they go on.
                              abort:
                                type: object
                                properties:
                                  statusCode:
                                    type: integer
                                    minimum: 200
                                    maximum: 599
                                    description: The HTTP status to answer with.
                                  grpcCode:
                                    type: integer
                                    minimum: 1
                                    maximum: 16
                                    description: In place of `statusCode`, a gRPC status, such as 14 for UNAVAILABLE.
                                  percent:
                                    type: integer
                                    minimum: 0
                                    description: The share of requests to abort. All by default.
                                    maximum: 100
                                  fraction:
                                    type: object
                                    properties:
                                      numerator:
                                        type: integer
                                        minimum: 0
                                        description: At most the denominator.
                                        maximum: 4294967295
                                      denominator:
                                        type: integer
                                        minimum: 1
                                        description: 100 by default.
                                        maximum: 4294967295
                                    required:
                                    - numerator
                                    x-kubernetes-validations:
                                    - rule: self.numerator <= self.?denominator.orValue(100)
                                      message: the numerator cannot exceed the denominator
                                    description: The share as a fraction, in place of `percent`.
                                oneOf:
                                - required:
                                  - statusCode
                                - required:
                                  - grpcCode
                                not:
                                  required:
                                  - percent
                                  - fraction
                                description: Answers requests with an error, after any delay.
                            minProperties: 1
                            description: Delays or aborts a share of the requests, to test their callers.
                        required:
                        - type
                        description: Changes a request or its response. Set the one field that `type` names.
                        x-kubernetes-validations:
                        - rule: (self.type == 'RequestHeaderModifier') == has(self.requestHeaderModifier)
                          message: type RequestHeaderModifier and the field requestHeaderModifier go together
                        - rule: (self.type == 'ResponseHeaderModifier') == has(self.responseHeaderModifier)
                          message: type ResponseHeaderModifier and the field responseHeaderModifier go together
                        - rule: (self.type == 'ForwardedHeaders') == has(self.forwardedHeaders)
                          message: type ForwardedHeaders and the field forwardedHeaders go together
                        - rule: (self.type == 'QueryParamModifier') == has(self.queryParamModifier)
                          message: type QueryParamModifier and the field queryParamModifier go together
                        - rule: (self.type == 'BaggageModifier') == has(self.baggageModifier)
                          message: type BaggageModifier and the field baggageModifier go together
                        - rule: (self.type == 'ResponseCookieModifier') == has(self.responseCookieModifier)
                          message: type ResponseCookieModifier and the field responseCookieModifier go together
                        - rule: (self.type == 'RequestBodyLimit') == has(self.requestBodyLimit)
                          message: type RequestBodyLimit and the field requestBodyLimit go together
                        - rule: (self.type == 'RequestRedirect') == has(self.requestRedirect)
                          message: type RequestRedirect and the field requestRedirect go together
                        - rule: (self.type == 'URLRewrite') == has(self.urlRewrite)
                          message: type URLRewrite and the field urlRewrite go together
                        - rule: (self.type == 'RequestMirror') == has(self.requestMirror)
                          message: type RequestMirror and the field requestMirror go together
                        - rule: (self.type == 'CORS') == has(self.cors)
                          message: type CORS and the field cors go together
                        - rule: (self.type == 'ExternalAuth') == has(self.externalAuth)
                          message: type ExternalAuth and the field externalAuth go together
                        - rule: (self.type == 'DirectResponse') == has(self.directResponse)
                          message: type DirectResponse and the field directResponse go together
                        - rule: (self.type == 'RateLimit') == has(self.rateLimit)
                          message: type RateLimit and the field rateLimit go together
                        - rule: (self.type == 'ConcurrencyLimit') == has(self.concurrencyLimit)
                          message: type ConcurrencyLimit and the field concurrencyLimit go together
                        - rule: (self.type == 'Fault') == has(self.fault)
                          message: type Fault and the field fault go together
                      description: Applied in order.
                    backendRefs:
                      type: array
                      items:
                        type: object
                        properties:
                          group:
                            type: string
                            description: Empty by default, which is right for a Service.
                          kind:
                            type: string
                            description: "`Service` by default."
                          namespace:
                            type: string
                            description: >-
                              The route's own namespace by default. Under a Gateway, a Service or an XBackend
                              in another needs a ReferenceGrant.
                          name:
                            type: string
                            description: The backend's name.
                            minLength: 1
                          port:
                            type: integer
                            minimum: 1
                            maximum: 65535
                            description: Required for a Service.
                          weight:
                            type: integer
                            minimum: 0
                            description: >-
                              This backend's share of new sessions, against the sum of the rule's weights. 1
                              by default.
                            maximum: 1000000
                          optional:
                            type: boolean
                            description: >-
                              Leaves the backend out of the split while it is missing or has no ready pod. A
                              rule with no backend left is passed over, unless one of its filters can refuse a
                              request.
                          filters:
                            maxItems: 16
                            x-kubernetes-validations:
                            - rule: self.filter(f, has(f.requestRedirect) || has(f.urlRewrite)).size() <= 1
                              message: give one RequestRedirect or one URLRewrite at most
                            - rule: self.filter(f, has(f.requestHeaderModifier)).size() <= 1
                              message: RequestHeaderModifier may be given once
                            - rule: self.filter(f, has(f.responseHeaderModifier)).size() <= 1
                              message: ResponseHeaderModifier may be given once
                            - rule: self.filter(f, has(f.forwardedHeaders)).size() <= 1
                              message: ForwardedHeaders may be given once
                            - rule: self.filter(f, has(f.queryParamModifier)).size() <= 1
                              message: QueryParamModifier may be given once
                            - rule: self.filter(f, has(f.baggageModifier)).size() <= 1
                              message: BaggageModifier may be given once
                            - rule: self.filter(f, has(f.responseCookieModifier)).size() <= 1
                              message: ResponseCookieModifier may be given once
                            - rule: self.filter(f, has(f.requestBodyLimit)).size() <= 1
                              message: RequestBodyLimit may be given once
                            - rule: self.filter(f, has(f.cors)).size() <= 1
                              message: CORS may be given once
                            - rule: self.filter(f, has(f.externalAuth)).size() <= 1
                              message: ExternalAuth may be given once
                            - rule: self.filter(f, has(f.directResponse)).size() <= 1
                              message: DirectResponse may be given once
                            - rule: self.filter(f, has(f.concurrencyLimit)).size() <= 1
                              message: ConcurrencyLimit may be given once
                            - rule: self.filter(f, has(f.fault)).size() <= 1
                              message: Fault may be given once
                            type: array
                            items:
                              type: object
                              properties:
                                type:
                                  type: string
                                  enum:
                                  - RequestHeaderModifier
                                  - ResponseHeaderModifier
                                  - ForwardedHeaders
                                  - QueryParamModifier
                                  - BaggageModifier
                                  - ResponseCookieModifier
                                  - RequestBodyLimit
                                  - RequestRedirect
                                  - URLRewrite
                                  - RequestMirror
                                  - CORS
                                  - ExternalAuth
                                  - DirectResponse
                                  - RateLimit
                                  - ConcurrencyLimit
                                  - Fault
                                  description: Which filter this is.
                                requestHeaderModifier:
                                  type: object
                                  properties:
                                    set:
                                      type: array
                                      items:
                                        type: object
                                        properties:
                                          name:
                                            type: string
                                            maxLength: 256
                                            pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                            description: The header, parameter or member.
                                          value:
                                            x-kubernetes-preserve-unknown-fields: true
                                            maxItems: 0
                                            maxProperties: 0
                                            description: Literal text.
                                            pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                          valueFrom:
                                            type: object
                                            properties:
                                              cookie:
                                                pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                                type: string
                                                description: The name of a cookie.
                                              header:
                                                type: string
                                                maxLength: 256
                                                pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                                description: The name of a header.
                                              queryParam:
                                                type: string
                                                description: The name of a query parameter.
                                                minLength: 1
                                            description: >-
                                              In place of `value`, a part of the request as it arrived. Not for response
                                              headers.
                                            minProperties: 1
                                            maxProperties: 1
                                        required:
                                        - name
                                        oneOf:
                                        - required:
                                          - value
                                        - required:
                                          - valueFrom
                                      description: Replaces every value of a header, or adds it.
                                    add:
                                      type: array
                                      items:
                                        type: object
                                        properties:
                                          name:
                                            type: string
                                            maxLength: 256
                                            pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                            description: The header, parameter or member.
                                          value:
                                            x-kubernetes-preserve-unknown-fields: true
                                            maxItems: 0
                                            maxProperties: 0
                                            description: Literal text.
                                            pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                          valueFrom:
                                            type: object
                                            properties:
                                              cookie:
                                                pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                                type: string
                                                description: The name of a cookie.
                                              header:
                                                type: string
                                                maxLength: 256
                                                pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                                description: The name of a header.
                                              queryParam:
                                                type: string
                                                description: The name of a query parameter.
                                                minLength: 1
                                            description: >-
                                              In place of `value`, a part of the request as it arrived. Not for response
                                              headers.
                                            minProperties: 1
                                            maxProperties: 1
                                        required:
                                        - name
                                        oneOf:
                                        - required:
                                          - value
                                        - required:
                                          - valueFrom
                                      description: Adds a value to those that a header has.
                                    remove:
                                      type: array
                                      items:
                                        type: string
                                        maxLength: 256
                                        pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                      description: The headers to remove.
                                  description: Edits the request's headers.
                                responseHeaderModifier:
                                  type: object
                                  properties:
                                    set:
                                      type: array
                                      items:
                                        type: object
                                        properties:
                                          name:
                                            type: string
                                            maxLength: 256
                                            pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                            description: The header, parameter or member.
                                          value:
                                            x-kubernetes-preserve-unknown-fields: true
                                            maxItems: 0
                                            maxProperties: 0
                                            description: Literal text.
                                            pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                          valueFrom:
                                            type: object
                                            properties:
                                              cookie:
                                                pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                                type: string
                                                description: The name of a cookie.
                                              header:
                                                type: string
                                                maxLength: 256
                                                pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                                description: The name of a header.
                                              queryParam:
                                                type: string
                                                description: The name of a query parameter.
                                                minLength: 1
                                            description: >-
                                              In place of `value`, a part of the request as it arrived. Not for response
                                              headers.
                                            minProperties: 1
                                            maxProperties: 1
                                        required:
                                        - name
                                        - value
                                        oneOf:
                                        - required:
                                          - value
                                        - required:
                                          - valueFrom
                                      description: Replaces every value of a header, or adds it.
                                    add:
                                      type: array
                                      items:
                                        type: object
                                        properties:
                                          name:
                                            type: string
                                            maxLength: 256
                                            pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                            description: The header, parameter or member.
                                          value:
                                            x-kubernetes-preserve-unknown-fields: true
                                            maxItems: 0
                                            maxProperties: 0
                                            description: Literal text.
                                            pattern: ^[^\x00-\x08\x0a-\x1f\x7f]*$
                                          valueFrom:
                                            type: object
                                            properties:
                                              cookie:
                                                pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                                type: string
                                                description: The name of a cookie.
                                              header:
                                                type: string
                                                maxLength: 256
                                                pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                                description: The name of a header.
                                              queryParam:
                                                type: string
                                                description: The name of a query parameter.
                                                minLength: 1
                                            description: >-
                                              In place of `value`, a part of the request as it arrived. Not for response
                                              headers.
                                            minProperties: 1
                                            maxProperties: 1
                                        required:
                                        - name
                                        - value
                                        oneOf:
                                        - required:
                                          - value
                                        - required:
                                          - valueFrom
                                      description: Adds a value to those that a header has.
                                    remove:
                                      type: array
                                      items:
                                        type: string
                                        maxLength: 256
                                        pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                      description: The headers to remove.
                                  description: Edits the response's headers.
                                forwardedHeaders:
                                  type: object
                                  properties:
                                    style:
                                      type: string
                                      enum:
                                      - IngressNginx
                                      - Nginx
                                      - Envoy
                                      description: The proxy whose headers the backend expects.
                                  required:
                                  - style
                                  description: >-
                                    At a Gateway, tells the backend who the client is in the headers that another
                                    proxy would set.
                                queryParamModifier:
                                  type: object
                                  properties:
                                    set:
                                      x-kubernetes-list-type: map
                                      x-kubernetes-list-map-keys:
                                      - name
                                      type: array
                                      items:
                                        type: object
                                        properties:
                                          name:
                                            type: string
                                            description: The header, parameter or member.
                                            minLength: 1
                                          value:
                                            x-kubernetes-preserve-unknown-fields: true
                                            maxItems: 0
                                            maxProperties: 0
                                            description: Literal text.
                                          valueFrom:
                                            type: object
                                            properties:
                                              cookie:
                                                pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                                type: string
                                                description: The name of a cookie.
                                              header:
                                                type: string
                                                maxLength: 256
                                                pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                                description: The name of a header.
                                              queryParam:
                                                type: string
                                                description: The name of a query parameter.
                                                minLength: 1
                                            description: >-
                                              In place of `value`, a part of the request as it arrived. Not for response
                                              headers.
                                            minProperties: 1
                                            maxProperties: 1
                                        required:
                                        - name
                                        oneOf:
                                        - required:
                                          - value
                                        - required:
                                          - valueFrom
                                      description: Replaces the value of a parameter that is present, and drops its repeats.
                                      maxItems: 16
                                    add:
                                      x-kubernetes-list-type: map
                                      x-kubernetes-list-map-keys:
                                      - name
                                      type: array
                                      items:
                                        type: object
                                        properties:
                                          name:
                                            type: string
                                            description: The header, parameter or member.
                                            minLength: 1
                                          value:
                                            x-kubernetes-preserve-unknown-fields: true
                                            maxItems: 0
                                            maxProperties: 0
                                            description: Literal text.
                                          valueFrom:
                                            type: object
                                            properties:
                                              cookie:
                                                pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                                type: string
                                                description: The name of a cookie.
                                              header:
                                                type: string
                                                maxLength: 256
                                                pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                                description: The name of a header.
                                              queryParam:
                                                type: string
                                                description: The name of a query parameter.
                                                minLength: 1
                                            description: >-
                                              In place of `value`, a part of the request as it arrived. Not for response
                                              headers.
                                            minProperties: 1
                                            maxProperties: 1
                                        required:
                                        - name
                                        oneOf:
                                        - required:
                                          - value
                                        - required:
                                          - valueFrom
                                      description: Appends a parameter, even if it is present.
                                      maxItems: 16
                                    addIfAbsent:
                                      x-kubernetes-list-type: map
                                      x-kubernetes-list-map-keys:
                                      - name
                                      type: array
                                      items:
                                        type: object
                                        properties:
                                          name:
                                            type: string
                                            description: The header, parameter or member.
                                            minLength: 1
                                          value:
                                            x-kubernetes-preserve-unknown-fields: true
                                            maxItems: 0
                                            maxProperties: 0
                                            description: Literal text.
                                          valueFrom:
                                            type: object
                                            properties:
                                              cookie:
                                                pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                                type: string
                                                description: The name of a cookie.
                                              header:
                                                type: string
                                                maxLength: 256
                                                pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                                description: The name of a header.
                                              queryParam:
                                                type: string
                                                description: The name of a query parameter.
                                                minLength: 1
                                            description: >-
                                              In place of `value`, a part of the request as it arrived. Not for response
                                              headers.
                                            minProperties: 1
                                            maxProperties: 1
                                        required:
                                        - name
                                        oneOf:
                                        - required:
                                          - value
                                        - required:
                                          - valueFrom
                                      description: Appends a parameter unless it is present.
                                      maxItems: 16
                                    rename:
                                      x-kubernetes-list-type: map
                                      x-kubernetes-list-map-keys:
                                      - name
                                      type: array
                                      items:
                                        type: object
                                        properties:
                                          name:
                                            type: string
                                            description: The name in the request.
                                            minLength: 1
                                          to:
                                            type: string
                                            description: The name that the backend sees.
                                            minLength: 1
                                        required:
                                        - name
                                        - to
                                      description: Renames every occurrence of a parameter, in place.
                                      maxItems: 16
                                    remove:
                                      type: array
                                      items:
                                        type: string
                                        minLength: 1
                                      description: Removes every occurrence of these parameters.
                                      maxItems: 16
                                      x-kubernetes-list-type: set
                                  description: Edits the query, and leaves the parameters that it does not name as they came.
                                baggageModifier:
                                  type: object
                                  properties:
                                    set:
                                      x-kubernetes-list-type: map
                                      x-kubernetes-list-map-keys:
                                      - name
                                      type: array
                                      items:
                                        type: object
                                        properties:
                                          name:
                                            type: string
                                            maxLength: 256
                                            pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                            description: The header, parameter or member.
                                          value:
                                            x-kubernetes-preserve-unknown-fields: true
                                            maxItems: 0
                                            maxProperties: 0
                                            description: Literal text.
                                          valueFrom:
                                            type: object
                                            properties:
                                              cookie:
                                                pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                                type: string
                                                description: The name of a cookie.
                                              header:
                                                type: string
                                                maxLength: 256
                                                pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                                description: The name of a header.
                                              queryParam:
                                                type: string
                                                description: The name of a query parameter.
                                                minLength: 1
                                            description: >-
                                              In place of `value`, a part of the request as it arrived. Not for response
                                              headers.
                                            minProperties: 1
                                            maxProperties: 1
                                        required:
                                        - name
                                        oneOf:
                                        - required:
                                          - value
                                        - required:
                                          - valueFrom
                                      description: Replaces a member, or adds it.
                                      maxItems: 16
                                    remove:
                                      type: array
                                      items:
                                        type: string
                                        maxLength: 256
                                        pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                      description: The members to remove.
                                      maxItems: 16
                                      x-kubernetes-list-type: set
                                  description: >-
                                    Edits the request's W3C baggage, and leaves the members that it does not name
                                    as they came.
                                responseCookieModifier:
                                  type: object
                                  properties:
                                    cookies:
                                      x-kubernetes-list-type: map
                                      x-kubernetes-list-map-keys:
                                      - name
                                      type: array
                                      items:
                                        type: object
                                        properties:
                                          name:
                                            pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                            type: string
                                            description: The cookie's name.
                                          path:
                                            type: string
                                            maxLength: 1024
                                            pattern: ^/[!-:<-~]*$
                                            description: Replaces Path.
                                          domain:
                                            type: string
                                            description: Replaces Domain. Empty text removes it.
                                            pattern: ^(\.?[A-Za-z0-9]([-A-Za-z0-9.]*[A-Za-z0-9])?)?$
                                          secure:
                                            type: boolean
                                            description: Adds or removes Secure.
                                          httpOnly:
                                            type: boolean
                                            description: Adds or removes HttpOnly.
                                          sameSite:
                                            type: string
                                            enum:
                                            - Lax
                                            - Strict
                                            - None
                                            - Unset
                                            description: Replaces SameSite. `Unset` removes it.
                                        required:
                                        - name
                                        description: An attribute that is left out stays as the backend set it.
                                      description: The cookies to edit.
                                      minItems: 1
                                      maxItems: 16
                                  required:
                                  - cookies
                                  description: Edits the attributes of the cookies that the backend sets.
                                requestBodyLimit:
                                  type: object
                                  properties:
                                    maxBytes:
                                      type: integer
                                      minimum: 0
                                      description: The largest body that passes.
                                      maximum: 9007199254740992
                                  required:
                                  - maxBytes
                                  description: Answers 413 to a request whose body is larger.
                                requestRedirect:
                                  type: object
                                  properties:
                                    scheme:
                                      type: string
                                      enum:
                                      - http
                                      - https
                                      description: The scheme to redirect to.
                                    hostname:
                                      type: string
                                      maxLength: 253
                                      pattern: >-
                                        ^[A-Za-z0-9]([-A-Za-z0-9]{0,61}[A-Za-z0-9])?(\.[A-Za-z0-9]([-A-Za-z0-9]{0,61}[A-Za-z0-9])?)*$
                                      description: The host to redirect to.
                                    path:
                                      type: object
                                      properties:
                                        type:
                                          type: string
                                          enum:
                                          - ReplaceFullPath
                                          - ReplacePrefixMatch
                                          - ReplaceRegex
                                          description: Which of the other fields is set.
                                        replaceFullPath:
                                          type: string
                                          description: Replaces the whole path.
                                          pattern: ^(/([-A-Za-z0-9/._~!$&'()*+,;=:@]|%[0-9A-Fa-f]{2})*)?$
                                        replacePrefixMatch:
                                          type: string
                                          description: Replaces the part of the path that a `PathPrefix` matched.
                                          pattern: ^(/([-A-Za-z0-9/._~!$&'()*+,;=:@]|%[0-9A-Fa-f]{2})*)?$
                                        replaceRegex:
                                          type: object
                                          properties:
                                            pattern:
                                              type: string
                                              description: >-
                                                It is searched for in the path as it is forwarded, with its escapes. Use `^`
                                                and `$` to match all of it.
                                              minLength: 1
                                              maxLength: 1024
                                            substitution:
                                              type: string
                                              description: "`$1` or `${name}` stands for a group, and `$$` for a dollar sign."
                                              maxLength: 1024
                                            decoded:
                                              type: boolean
                                              description: >-
                                                Rewrites the path as a match with `decoded` reads it, so that the backend gets
                                                it decoded and with `//` merged.
                                          required:
                                          - pattern
                                          - substitution
                                          description: Replaces each match of a regular expression. A path with none stays as it is.
                                      required:
                                      - type
                                      x-kubernetes-validations:
                                      - rule: >-
                                          has(self.replaceFullPath) == (self.type == 'ReplaceFullPath') &&
                                          has(self.replacePrefixMatch) == (self.type == 'ReplacePrefixMatch') && has(self.replaceRegex)
                                          == (self.type == 'ReplaceRegex')
                                        message: set the one field that type names
                                      description: The path to redirect to.
                                    query:
                                      type: string
                                      description: The query to redirect to, without its `?`. An empty one drops the request's.
                                      maxLength: 1024
                                      pattern: ^([-A-Za-z0-9/._~!$&'()*+,;=:@?]|%[0-9A-Fa-f]{2})*$
                                    port:
                                      type: integer
                                      minimum: 1
                                      maximum: 65535
                                      description: >-
                                        By default the usual port of `scheme` if that is set, else the port that was
                                        dialled.
                                    statusCode:
                                      type: integer
                                      minimum: 0
                                      maximum: 65535
                                      description: 302 by default.
                                      enum:
                                      - 301
                                      - 302
                                      - 303
                                      - 307
                                      - 308
                                  description: Answers with a redirect. The rule must have no backends.
                                urlRewrite:
                                  type: object
                                  properties:
                                    hostname:
                                      type: string
                                      maxLength: 253
                                      pattern: >-
                                        ^[A-Za-z0-9]([-A-Za-z0-9]{0,61}[A-Za-z0-9])?(\.[A-Za-z0-9]([-A-Za-z0-9]{0,61}[A-Za-z0-9])?)*$
                                      description: The Host that the backend sees.
                                    path:
                                      type: object
                                      properties:
                                        type:
                                          type: string
                                          enum:
                                          - ReplaceFullPath
                                          - ReplacePrefixMatch
                                          - ReplaceRegex
                                          description: Which of the other fields is set.
                                        replaceFullPath:
                                          type: string
                                          description: Replaces the whole path.
                                          pattern: ^(/([-A-Za-z0-9/._~!$&'()*+,;=:@]|%[0-9A-Fa-f]{2})*)?$
                                        replacePrefixMatch:
                                          type: string
                                          description: Replaces the part of the path that a `PathPrefix` matched.
                                          pattern: ^(/([-A-Za-z0-9/._~!$&'()*+,;=:@]|%[0-9A-Fa-f]{2})*)?$
                                        replaceRegex:
                                          type: object
                                          properties:
                                            pattern:
                                              type: string
                                              description: >-
                                                It is searched for in the path as it is forwarded, with its escapes. Use `^`
                                                and `$` to match all of it.
                                              minLength: 1
                                              maxLength: 1024
                                            substitution:
                                              type: string
                                              description: "`$1` or `${name}` stands for a group, and `$$` for a dollar sign."
                                              maxLength: 1024
                                            decoded:
                                              type: boolean
                                              description: >-
                                                Rewrites the path as a match with `decoded` reads it, so that the backend gets
                                                it decoded and with `//` merged.
                                          required:
                                          - pattern
                                          - substitution
                                          description: Replaces each match of a regular expression. A path with none stays as it is.
                                      required:
                                      - type
                                      x-kubernetes-validations:
                                      - rule: >-
                                          has(self.replaceFullPath) == (self.type == 'ReplaceFullPath') &&
                                          has(self.replacePrefixMatch) == (self.type == 'ReplacePrefixMatch') && has(self.replaceRegex)
                                          == (self.type == 'ReplaceRegex')
                                        message: set the one field that type names
                                      description: The path that the backend sees.
                                  description: Changes the host or the path that the backend sees.
                                requestMirror:
                                  type: object
                                  properties:
                                    backendRef:
                                      type: object
                                      properties:
                                        group:
                                          type: string
                                          description: Empty by default, which is right for a Service.
                                        kind:
                                          type: string
                                          description: "`Service` by default."
                                        namespace:
                                          type: string
                                          description: >-
                                            The route's own namespace by default. Under a Gateway, another needs a
                                            ReferenceGrant.
                                        name:
                                          type: string
                                          description: The backend's name.
                                          minLength: 1
                                        port:
                                          type: integer
                                          minimum: 1
                                          maximum: 65535
                                          description: Required for a Service.
                                      required:
                                      - name
                                      x-kubernetes-validations:
                                      - rule: >-
                                          has(self.port) || self.?group.orValue('') != '' ||
                                          self.?kind.orValue('Service') != 'Service'
                                        message: a Service needs a port
                                      description: Where the copies go.
                                    percent:
                                      type: integer
                                      minimum: 0
                                      description: The share of requests to copy. All by default.
                                      maximum: 100
                                    fraction:
                                      type: object
                                      properties:
                                        numerator:
                                          type: integer
                                          minimum: 0
                                          description: At most the denominator.
                                          maximum: 4294967295
                                        denominator:
                                          type: integer
                                          minimum: 1
                                          description: 100 by default.
                                          maximum: 4294967295
                                      required:
                                      - numerator
                                      x-kubernetes-validations:
                                      - rule: self.numerator <= self.?denominator.orValue(100)
                                        message: the numerator cannot exceed the denominator
                                      description: The share as a fraction, in place of `percent`.
                                  required:
                                  - backendRef
                                  x-kubernetes-validations:
                                  - rule: "!has(self.percent) || !has(self.fraction)"
                                    message: give percent or fraction, not both
                                  description: Sends a copy of the request elsewhere, and ignores the answer.
                                cors:
                                  type: object
                                  properties:
                                    allowOrigins:
                                      type: array
                                      items:
                                        type: string
                                        pattern: ^(\*|https?://(\*|(\*\.)?[-A-Za-z0-9.]+)(:[0-9]{1,5})?)$
                                      description: >-
                                        Origins such as `https://app.example.com` or `https://*.example.com`, or `*`
                                        for all.
                                    allowOriginPattern:
                                      type: string
                                      description: A regular expression for more origins. It must match the whole Origin header.
                                      minLength: 1
                                      maxLength: 4096
                                    allowMethods:
                                      type: array
                                      items:
                                        type: string
                                        enum:
                                        - GET
                                        - HEAD
                                        - POST
                                        - PUT
                                        - DELETE
                                        - CONNECT
                                        - OPTIONS
                                        - TRACE
                                        - PATCH
                                        - "*"
                                      description: Methods, or `*` for all.
                                    allowHeaders:
                                      type: array
                                      items:
                                        type: string
                                        maxLength: 256
                                        pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                      description: The request headers that a script may send, or `*` for all.
                                    exposeHeaders:
                                      type: array
                                      items:
                                        type: string
                                        maxLength: 256
                                        pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                      description: The response headers that a script may read.
                                    allowCredentials:
                                      type: boolean
                                      description: Whether requests may carry cookies and other credentials.
                                    maxAge:
                                      type: integer
                                      minimum: 1
                                      description: The seconds for which a browser may keep a preflight's answer. 5 by default.
                                      maximum: 4294967295
                                  description: Answers CORS preflights, and adds CORS headers to responses.
                                externalAuth:
                                  type: object
                                  properties:
                                    protocol:
                                      type: string
                                      enum:
                                      - HTTP
                                      - GRPC
                                      description: "`GRPC` is Envoy's ext_authz protocol."
                                    backendRef:
                                      type: object
                                      properties:
                                        group:
                                          type: string
                                          description: Empty by default, which is right for a Service.
                                        kind:
                                          type: string
                                          description: "`Service` by default."
                                        namespace:
                                          type: string
                                          description: >-
                                            The route's own namespace by default. Under a Gateway, another needs a
                                            ReferenceGrant.
                                        name:
                                          type: string
                                          description: The backend's name.
                                          minLength: 1
                                        port:
                                          type: integer
                                          minimum: 1
                                          maximum: 65535
                                          description: Required for a Service.
                                      required:
                                      - name
                                      x-kubernetes-validations:
                                      - rule: >-
                                          has(self.port) || self.?group.orValue('') != '' ||
                                          self.?kind.orValue('Service') != 'Service'
                                        message: a Service needs a port
                                      description: The auth server.
                                    http:
                                      type: object
                                      properties:
                                        path:
                                          type: string
                                          description: Put before the request's path.
                                          maxLength: 1024
                                        allowedHeaders:
                                          type: array
                                          items:
                                            type: string
                                            maxLength: 256
                                            pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                          description: The request's headers that the server gets, besides `Host` and `Authorization`.
                                        allowedResponseHeaders:
                                          type: array
                                          items:
                                            type: string
                                            maxLength: 256
                                            pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                          description: >-
                                            The headers of the server's answer that the backend gets. The client's own are
                                            removed.
                                        subrequest:
                                          type: object
                                          properties:
                                            target:
                                              type: string
                                              description: >-
                                                The path and query to ask. It may hold `$scheme`, `$host`, `$http_host`,
                                                `$request_uri` and `$escaped_request_uri`.
                                              pattern: ^/
                                            host:
                                              type: string
                                              description: The Host to send. The request's own by default.
                                            method:
                                              type: string
                                              description: "`GET` by default."
                                              enum:
                                              - GET
                                              - HEAD
                                              - POST
                                              - PUT
                                              - PATCH
                                              - DELETE
                                              - OPTIONS
                                            signIn:
                                              type: string
                                              description: The URL that a client is redirected to after a 401, with the same variables.
                                          required:
                                          - target
                                          description: >-
                                            Asks one fixed URL, as NGINX's `auth_request` does. Any 2xx then lets a request
                                            in, and without `allowedHeaders` the server gets all headers.
                                      description: For protocol `HTTP`.
                                    grpc:
                                      type: object
                                      properties:
                                        allowedHeaders:
                                          type: array
                                          items:
                                            type: string
                                            maxLength: 256
                                            pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                          description: The request's headers that the server gets. All by default.
                                      description: For protocol `GRPC`.
                                    forwardBody:
                                      type: object
                                      properties:
                                        maxSize:
                                          type: integer
                                          minimum: 0
                                          description: >-
                                            In bytes. A request with a larger body gets 413. With 0, the default, no body
                                            is sent.
                                          maximum: 4294967295
                                      description: Sends the auth server the request's body too.
                                  required:
                                  - protocol
                                  - backendRef
                                  x-kubernetes-validations:
                                  - rule: "self.protocol == 'HTTP' ? !has(self.grpc) : !has(self.http)"
                                    message: http is for protocol HTTP, and grpc is for protocol GRPC
                                  description: Asks an auth server whether to let the request in. It works only at a Gateway.
                                directResponse:
                                  type: object
                                  properties:
                                    statusCode:
                                      type: integer
                                      minimum: 200
                                      maximum: 599
                                      description: With 401 or 403 the rule counts as guarded.
                                    body:
                                      type: string
                                      description: Up to 4 KiB. Empty by default.
                                      maxLength: 4096
                                    contentType:
                                      type: string
                                      description: "`text/plain; charset=utf-8` by default, if there is a body."
                                  required:
                                  - statusCode
                                  description: Answers the request without a backend.
                                rateLimit:
                                  type: object
                                  properties:
                                    requests:
                                      type: integer
                                      minimum: 1
                                      description: How many requests pass in each `per`, in the long run.
                                      maximum: 4294967295
                                    per:
                                      type: string
                                      maxLength: 28
                                      pattern: ^([0-9]{1,5}(h|m|s|ms)){1,4}$
                                      description: A duration such as `1s` or `1m`.
                                      not:
                                        pattern: ^[^1-9]*$
                                    burst:
                                      type: integer
                                      minimum: 1
                                      description: How many may come at once. `requests` by default.
                                      maximum: 4294967295
                                    by:
                                      type: string
                                      enum:
                                      - SourceIP
                                      - Header
                                      - Cookie
                                      description: What has a limit of its own. By default the whole rule shares one.
                                    name:
                                      type: string
                                      description: The header or cookie. Requests that lack it share one limit.
                                      minLength: 1
                                      maxLength: 256
                                    statusCode:
                                      type: integer
                                      minimum: 0
                                      maximum: 65535
                                      description: The answer past the limit. 429 by default.
                                      enum:
                                      - 429
                                      - 503
                                  required:
                                  - requests
                                  - per
                                  x-kubernetes-validations:
                                  - rule: (has(self.by) && self.by != 'SourceIP') == has(self.name)
                                    message: by Header and by Cookie need a name, and nothing else takes one
                                  description: Refuses requests past a rate. Each router counts alone.
                                concurrencyLimit:
                                  type: object
                                  properties:
                                    requests:
                                      type: integer
                                      minimum: 1
                                      description: >-
                                        How many requests one client address may have open. A route's rules with the
                                        same number share the count.
                                      maximum: 4294967295
                                  required:
                                  - requests
                                  description: >-
                                    Answers 503 to a client that has too many requests open. Each router counts
                                    alone.
                                fault:
                                  type: object
                                  properties:
                                    delay:
                                      type: object
                                      properties:
                                        duration:
                                          type: string
                                          maxLength: 28
                                          pattern: ^([0-9]{1,5}(h|m|s|ms)){1,4}$
                                          description: Such as `500ms`, and at most `10m`.
                                        percent:
                                          type: integer
                                          minimum: 0
                                          description: The share of requests to delay. All by default.
                                          maximum: 100
                                        fraction:
                                          type: object
                                          properties:
                                            numerator:
                                              type: integer
                                              minimum: 0
                                              description: At most the denominator.
                                              maximum: 4294967295
                                            denominator:
                                              type: integer
                                              minimum: 1
                                              description: 100 by default.
                                              maximum: 4294967295
                                          required:
                                          - numerator
                                          x-kubernetes-validations:
                                          - rule: self.numerator <= self.?denominator.orValue(100)
                                            message: the numerator cannot exceed the denominator
                                          description: The share as a fraction, in place of `percent`.
                                      required:
                                      - duration
                                      not:
                                        required:
                                        - percent
                                        - fraction
                                      description: Makes requests wait before they go on.
                                    abort:
                                      type: object
                                      properties:
                                        statusCode:
                                          type: integer
                                          minimum: 200
                                          maximum: 599
                                          description: The HTTP status to answer with.
                                        grpcCode:
                                          type: integer
                                          minimum: 1
                                          maximum: 16
                                          description: In place of `statusCode`, a gRPC status, such as 14 for UNAVAILABLE.
                                        percent:
                                          type: integer
                                          minimum: 0
                                          description: The share of requests to abort. All by default.
                                          maximum: 100
                                        fraction:
                                          type: object
                                          properties:
                                            numerator:
                                              type: integer
                                              minimum: 0
                                              description: At most the denominator.
                                              maximum: 4294967295
                                            denominator:
                                              type: integer
                                              minimum: 1
                                              description: 100 by default.
                                              maximum: 4294967295
                                          required:
                                          - numerator
                                          x-kubernetes-validations:
                                          - rule: self.numerator <= self.?denominator.orValue(100)
                                            message: the numerator cannot exceed the denominator
                                          description: The share as a fraction, in place of `percent`.
                                      oneOf:
                                      - required:
                                        - statusCode
                                      - required:
                                        - grpcCode
                                      not:
                                        required:
                                        - percent
                                        - fraction
                                      description: Answers requests with an error, after any delay.
                                  minProperties: 1
                                  description: Delays or aborts a share of the requests, to test their callers.
                              required:
                              - type
                              description: Changes a request or its response. Set the one field that `type` names.
                              x-kubernetes-validations:
                              - rule: (self.type == 'RequestHeaderModifier') == has(self.requestHeaderModifier)
                                message: type RequestHeaderModifier and the field requestHeaderModifier go together
                              - rule: (self.type == 'ResponseHeaderModifier') == has(self.responseHeaderModifier)
                                message: type ResponseHeaderModifier and the field responseHeaderModifier go together
                              - rule: (self.type == 'ForwardedHeaders') == has(self.forwardedHeaders)
                                message: type ForwardedHeaders and the field forwardedHeaders go together
                              - rule: (self.type == 'QueryParamModifier') == has(self.queryParamModifier)
                                message: type QueryParamModifier and the field queryParamModifier go together
                              - rule: (self.type == 'BaggageModifier') == has(self.baggageModifier)
                                message: type BaggageModifier and the field baggageModifier go together
                              - rule: (self.type == 'ResponseCookieModifier') == has(self.responseCookieModifier)
                                message: type ResponseCookieModifier and the field responseCookieModifier go together
                              - rule: (self.type == 'RequestBodyLimit') == has(self.requestBodyLimit)
                                message: type RequestBodyLimit and the field requestBodyLimit go together
                              - rule: (self.type == 'RequestRedirect') == has(self.requestRedirect)
                                message: type RequestRedirect and the field requestRedirect go together
                              - rule: (self.type == 'URLRewrite') == has(self.urlRewrite)
                                message: type URLRewrite and the field urlRewrite go together
                              - rule: (self.type == 'RequestMirror') == has(self.requestMirror)
                                message: type RequestMirror and the field requestMirror go together
                              - rule: (self.type == 'CORS') == has(self.cors)
                                message: type CORS and the field cors go together
                              - rule: (self.type == 'ExternalAuth') == has(self.externalAuth)
                                message: type ExternalAuth and the field externalAuth go together
                              - rule: (self.type == 'DirectResponse') == has(self.directResponse)
                                message: type DirectResponse and the field directResponse go together
                              - rule: (self.type == 'RateLimit') == has(self.rateLimit)
                                message: type RateLimit and the field rateLimit go together
                              - rule: (self.type == 'ConcurrencyLimit') == has(self.concurrencyLimit)
                                message: type ConcurrencyLimit and the field concurrencyLimit go together
                              - rule: (self.type == 'Fault') == has(self.fault)
                                message: type Fault and the field fault go together
                            description: Applied after the rule's, to the requests that go to this backend.
                        required:
                        - name
                        description: A Service, an XBackend, or a route to delegate to.
                        x-kubernetes-validations:
                        - rule: >-
                            has(self.port) || self.?group.orValue('') != '' ||
                            self.?kind.orValue('Service') != 'Service'
                          message: a Service needs a port
                      description: Where requests go, shared by weight.
                      maxItems: 16
                    lanes:
                      type: object
                      properties:
                        from:
                          type: array
                          items:
                            type: object
                            properties:
                              baggage:
                                type: string
                                maxLength: 256
                                pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                description: The name of a member of the W3C `baggage` header.
                              cookie:
                                pattern: ^[^;=\s]([^;=]*[^;=\s])?$
                                type: string
                                description: The name of a cookie.
                              header:
                                type: string
                                maxLength: 256
                                pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                                description: The name of a header.
                              queryParam:
                                type: string
                                description: The name of a query parameter.
                                minLength: 1
                            description: Set one of the four.
                            minProperties: 1
                            maxProperties: 1
                          description: Where a request names its lane. The first that is present and not empty counts.
                          minItems: 1
                          maxItems: 8
                        namespaceSelector:
                          type: object
                          properties:
                            matchLabels:
                              type: object
                              additionalProperties:
                                type: string
                              description: Labels that must all have these values.
                            matchExpressions:
                              type: array
                              items:
                                type: object
                                properties:
                                  key:
                                    type: string
                                    description: The label's name.
                                  operator:
                                    type: string
                                    enum:
                                    - In
                                    - NotIn
                                    - Exists
                                    - DoesNotExist
                                    description: How the label is tested.
                                  values:
                                    type: array
                                    items:
                                      type: string
                                    description: For `In` and `NotIn`.
                                required:
                                - key
                                - operator
                              description: Conditions on labels that must all hold.
                          description: >-
                            The namespaces in which a lane's Service may be, besides the backend's own.
                            None by default.
                        propagate:
                          type: boolean
                          description: >-
                            Writes the lane to the request's baggage, under the first `baggage` name of
                            `from` or else as `lane`. True by default.
                      required:
                      - from
                      description: "Sends a request that names a lane to the Service labelled `nodeway.dev/lane: LANE` and `nodeway.dev/lane-of: BACKEND`, if that has the backend's port and a ready pod."
                    timeouts:
                      type: object
                      properties:
                        request:
                          type: string
                          maxLength: 28
                          pattern: ^([0-9]{1,5}(h|m|s|ms)){1,4}$
                          description: For the whole request, with its retries.
                        backendRequest:
                          type: string
                          maxLength: 28
                          pattern: ^([0-9]{1,5}(h|m|s|ms)){1,4}$
                          description: For each try.
                        idle:
                          type: string
                          maxLength: 28
                          pattern: ^([0-9]{1,5}(h|m|s|ms)){1,4}$
                          description: >-
                            For each pause in which neither side sends a byte, also on an upgraded
                            connection.
                        responseHead:
                          type: string
                          maxLength: 28
                          pattern: ^([0-9]{1,5}(h|m|s|ms)){1,4}$
                          description: >-
                            For each try's wait for the response head. The time that the client takes to
                            send its body does not count.
                        response:
                          type: string
                          maxLength: 28
                          pattern: ^([0-9]{1,5}(h|m|s|ms)){1,4}$
                          description: >-
                            As `request`, but counted from the end of the request's body, so that it cuts
                            no upload.
                      description: How long a request may take.
                      x-kubernetes-validations:
                      - rule: "!has(self.request) || !has(self.backendRequest) || duration(self.request) == duration('0s') || duration(self.backendRequest) <= duration(self.request)"
                        message: backendRequest cannot be longer than request
                    retry:
                      type: object
                      properties:
                        codes:
                          type: array
                          items:
                            type: integer
                            minimum: 400
                            maximum: 599
                          description: The response statuses to retry.
                        grpcCodes:
                          type: array
                          items:
                            type: integer
                            minimum: 1
                            maximum: 16
                          description: >-
                            The gRPC statuses to retry, such as 14 for UNAVAILABLE, if a call fails before
                            it has sent any response.
                          maxItems: 16
                        attempts:
                          type: integer
                          minimum: 0
                          description: >-
                            The most tries after the first. 1 by default. With 0, every request is sent
                            once.
                          maximum: 4294967295
                        backoff:
                          type: string
                          maxLength: 28
                          pattern: ^([0-9]{1,5}(h|m|s|ms)){1,4}$
                          description: The least time between tries.
                        resend:
                          type: string
                          enum:
                          - Never
                          - Idempotent
                          - Always
                          description: >-
                            Which requests are sent again after a backend may have read them, and has not
                            answered. `Idempotent` by default.
                      description: When to send a request again.
                    sessionPersistence:
                      type: object
                      properties:
                        type:
                          type: string
                          enum:
                          - Cookie
                          - Header
                          description: What carries the session. `Cookie` by default.
                        sessionName:
                          type: string
                          maxLength: 256
                          pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                          description: >-
                            The name of the cookie or header. By default it is made from the route and the
                            rule.
                        absoluteTimeout:
                          type: string
                          maxLength: 28
                          pattern: ^([0-9]{1,5}(h|m|s|ms)){1,4}$
                          x-kubernetes-validations:
                          - rule: self.matches('[1-9]')
                            message: must be longer than zero
                          description: How long a session lasts, such as `8h`.
                        idleTimeout:
                          type: string
                          maxLength: 28
                          pattern: ^([0-9]{1,5}(h|m|s|ms)){1,4}$
                          x-kubernetes-validations:
                          - rule: self.matches('[1-9]')
                            message: must be longer than zero
                          description: How long a session lasts without a request.
                        cookieConfig:
                          type: object
                          properties:
                            lifetimeType:
                              type: string
                              enum:
                              - Session
                              - Permanent
                              description: >-
                                A `Permanent` cookie outlives the browser's session, and needs
                                `absoluteTimeout`.
                          description: The cookie's settings, as in Gateway API v1.6.
                        cookie:
                          type: object
                          properties:
                            name:
                              type: string
                              maxLength: 256
                              pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                              description: By default it is made from the route and the rule.
                            path:
                              type: string
                              maxLength: 1024
                              pattern: ^/[!-:<-~]*$
                              description: "`/` by default."
                            lifetimeType:
                              type: string
                              enum:
                              - Session
                              - Permanent
                              description: >-
                                A `Permanent` cookie outlives the browser's session, and needs
                                `absoluteTimeout`.
                          description: The cookie's settings, as in Gateway API v1.7.
                        header:
                          type: object
                          properties:
                            name:
                              type: string
                              maxLength: 256
                              pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                              description: The header that carries the session, in both directions.
                          required:
                          - name
                          description: The header's settings, as in Gateway API v1.7.
                      description: Keeps each user on one pod.
                      x-kubernetes-validations:
                      - rule: >-
                          has(self.absoluteTimeout) ||
                          self.?cookieConfig.lifetimeType.or(self.?cookie.lifetimeType).orValue('') != 'Permanent'
                        message: a Permanent cookie needs absoluteTimeout
                      - rule: "self.?type.orValue(has(self.header) ? 'Header' : 'Cookie') == 'Header' ? !has(self.cookie) && !has(self.cookieConfig) : !has(self.header)"
                        message: cookie and cookieConfig are for type Cookie, and header is for type Header
                  description: Selects requests, changes them and sends them on.
                  x-kubernetes-validations:
                  - rule: "!has(self.filters) || !has(self.backendRefs) || self.backendRefs.size() == 0 || !self.filters.exists(f, has(f.requestRedirect))"
                    message: a rule that redirects cannot have backends
                  - rule: "!has(self.filters) || !has(self.matches) || !self.filters.exists(f, f.?urlRewrite.path.replacePrefixMatch.hasValue() || f.?requestRedirect.path.replacePrefixMatch.hasValue()) || self.matches.all(m, m.?path.type.orValue('PathPrefix') == 'PathPrefix')"
                    message: ReplacePrefixMatch needs the rule to match by PathPrefix
                description: >-
                  What to do with which requests. The most specific match wins, whatever its
                  place in the list.
                maxItems: 256
                x-kubernetes-validations:
                - rule: >-
                    self.all(a, !has(a.name) || a.name == '' || self.exists_one(b, has(b.name) &&
                    b.name == a.name))
                  message: two rules have the same name
              useDefaultGateways:
                type: string
                enum:
                - All
                - None
                description: >-
                  Accepted so that an HTTPRoute converts unchanged. Nodeway has no default
                  Gateways.
            description: >-
              Routes HTTP requests as an HTTPRoute does, with more ways to match, a query
              filter and delegation.
          status:
            description: >-
              What became of the route under each of its parents. `conditions` are true only
              if they are for all.
            type: object
            properties:
              conditions:
                type: array
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - type
                items:
                  type: object
                  required:
                  - type
                  - status
                  - reason
                  - message
                  - lastTransitionTime
                  properties:
                    type:
                      type: string
                    status:
                      type: string
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                    reason:
                      type: string
                    message:
                      type: string
                    lastTransitionTime:
                      type: string
                      format: date-time
                    observedGeneration:
                      type: integer
                      format: int64
              parents:
                type: array
                items:
                  type: object
                  required:
                  - parentRef
                  - controllerName
                  properties:
                    parentRef:
                      type: object
                      properties:
                        group:
                          type: string
                          description: "`gateway.networking.k8s.io` by default. Write `\"\"` for a Service and `nodeway.dev` for an ExtendedHTTPRoute."
                        kind:
                          type: string
                          description: "`Gateway` by default."
                        namespace:
                          type: string
                          description: The route's own namespace by default.
                        name:
                          type: string
                          description: The parent's name.
                          minLength: 1
                        sectionName:
                          type: string
                          description: The name of one listener, Service port or parent rule.
                        port:
                          type: integer
                          minimum: 1
                          maximum: 65535
                          description: One port of the parent. Without it, a route takes a Service's HTTP ports.
                      required:
                      - name
                      description: A Service, a Gateway, or a route that delegates to this one.
                    controllerName:
                      type: string
                    conditions:
                      type: array
                      x-kubernetes-list-type: map
                      x-kubernetes-list-map-keys:
                      - type
                      items:
                        type: object
                        required:
                        - type
                        - status
                        - reason
                        - message
                        - lastTransitionTime
                        properties:
                          type:
                            type: string
                          status:
                            type: string
                            enum:
                            - "True"
                            - "False"
                            - Unknown
                          reason:
                            type: string
                          message:
                            type: string
                          lastTransitionTime:
                            type: string
                            format: date-time
                          observedGeneration:
                            type: integer
                            format: int64
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: sessionpolicies.nodeway.dev
  annotations:
    helm.sh/resource-policy: keep
  labels:
    gateway.networking.k8s.io/policy: Direct
spec:
  group: nodeway.dev
  scope: Namespaced
  names:
    kind: SessionPolicy
    plural: sessionpolicies
    singular: sessionpolicy
    categories:
    - nodeway
    - gateway-api
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Target
      type: string
      jsonPath: .spec.targetRefs[*].name
    - name: Session
      type: string
      jsonPath: .spec.persistence.name
    - name: Affinity
      type: string
      jsonPath: .spec.affinity.by
    - name: Accepted
      type: string
      jsonPath: .status.conditions[?(@.type=="Accepted")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.status=="False")].reason
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.status=="False")].message
      priority: 1
    schema:
      openAPIV3Schema:
        description: Keeps users on their pods, for the Services and routes that it names.
        type: object
        required:
        - spec
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            type: object
            properties:
              targetRefs:
                type: array
                items:
                  type: object
                  properties:
                    group:
                      type: string
                      description: By default the group that `kind` belongs to.
                    kind:
                      type: string
                      description: "`Service`, `XBackend`, `HTTPRoute`, `ExtendedHTTPRoute`, `GRPCRoute`, `TLSRoute`, `TCPRoute` or `Gateway`."
                      enum:
                      - Service
                      - XBackend
                      - HTTPRoute
                      - ExtendedHTTPRoute
                      - GRPCRoute
                      - TLSRoute
                      - TCPRoute
                      - Gateway
                    name:
                      type: string
                      description: The target's name.
                      minLength: 1
                    sectionName:
                      type: string
                      description: The name of one rule of a route, port of a Service or listener of a Gateway.
                  required:
                  - kind
                  - name
                  x-kubernetes-validations:
                  - rule: "!has(self.group) || self.group == (self.kind == 'Service' ? '' : self.kind == 'ExtendedHTTPRoute' ? 'nodeway.dev' : self.kind == 'XBackend' ? 'gateway.networking.x-k8s.io' : 'gateway.networking.k8s.io')"
                    message: this kind is not in this group; leave the group out
                description: >-
                  Services, XBackends, routes or Gateways in the policy's namespace. A Service
                  may be a backend, or one that callers dial.
                minItems: 1
                maxItems: 16
              persistence:
                type: object
                properties:
                  type:
                    type: string
                    enum:
                    - Cookie
                    - Header
                    description: What carries the session. `Cookie` by default.
                  name:
                    type: string
                    maxLength: 256
                    pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+$
                    description: >-
                      The name of the cookie or header. Only `Insert` has a default, made from the
                      route and the rule.
                  mode:
                    type: string
                    enum:
                    - Insert
                    - Prefix
                    - Rewrite
                    - Learn
                    description: "`Insert`, the default, sets the router's own cookie or header. `Prefix` puts the token before the app's value, `Rewrite` replaces the app's value, and `Learn` remembers the app's value on each node."
                  absoluteTimeout:
                    type: string
                    maxLength: 28
                    pattern: ^([0-9]{1,5}(h|m|s|ms)){1,4}$
                    x-kubernetes-validations:
                    - rule: self.matches('[1-9]')
                      message: must be longer than zero
                    description: How long a session lasts, such as `8h`.
                  idleTimeout:
                    type: string
                    maxLength: 28
                    pattern: ^([0-9]{1,5}(h|m|s|ms)){1,4}$
                    x-kubernetes-validations:
                    - rule: self.matches('[1-9]')
                      message: must be longer than zero
                    description: How long a session lasts without a request.
                  postOnly:
                    type: boolean
                    description: Issues tokens only in answer to POST.
                  preserve:
                    type: boolean
                    description: Leaves the cookie alone when the backend sets or clears it.
                  urlParam:
                    type: string
                    description: Also looks for the value in the URL, as `?name=` and `;name=`.
                    pattern: ^[^=&;?/# ]+$
                  cookie:
                    type: object
                    properties:
                      path:
                        type: string
                        maxLength: 1024
                        pattern: ^/[!-:<-~]*$
                        description: "`/` by default."
                      domain:
                        type: string
                        description: Shares the cookie with this domain's subdomains.
                        pattern: ^\.?[A-Za-z0-9]([-A-Za-z0-9.]*[A-Za-z0-9])?$
                      secure:
                        type: boolean
                        description: "By default on for TLS listeners, with `sameSite: None`, and for names that start `__Secure-` or `__Host-`."
                      httpOnly:
                        type: boolean
                        description: Hides the cookie from scripts. On by default.
                      sameSite:
                        type: string
                        enum:
                        - Lax
                        - Strict
                        - None
                        - Unset
                        description: "`Lax` by default. `Unset` leaves the attribute out."
                      partitioned:
                        type: boolean
                        description: Keeps a separate cookie for each site that embeds this one. Needs `secure`.
                      lifetimeType:
                        type: string
                        enum:
                        - Session
                        - Permanent
                        description: >-
                          A `Permanent` cookie outlives the browser's session, and needs
                          `absoluteTimeout`.
                      attributes:
                        type: array
                        items:
                          type: string
                          maxLength: 1024
                          pattern: ^[-!#$%&'*+.^_`|~A-Za-z0-9]+(=[ -:<-~]*)?$
                        description: Further attributes, such as `Priority=High`.
                        maxItems: 8
                    x-kubernetes-validations:
                    - rule: >-
                        self.?secure.orValue(true) || (self.?sameSite.orValue('') != 'None' &&
                        !self.?partitioned.orValue(false))
                      message: browsers reject SameSite=None and Partitioned without Secure
                    description: The attributes of the cookie that `Insert` sets.
                  indirect:
                    type: boolean
                    description: In mode `Insert`, takes the token out of each request before the app sees it.
                  weights:
                    type: string
                    enum:
                    - NewSessions
                    - ZeroEvicts
                    - EveryRequest
                    description: "What a split's weights do to a user who has a session. `ZeroEvicts`, the default: a weight of 0 moves the backend's users away, so that a rollback takes effect. `NewSessions`: nothing. `EveryRequest`: each request is split by weight, and the user keeps one pod in each backend."
                x-kubernetes-validations:
                - rule: has(self.name) || self.?mode.orValue('Insert') == 'Insert'
                  message: this mode needs the name that the app uses
                - rule: >-
                    has(self.absoluteTimeout) || self.?cookie.lifetimeType.orValue('') !=
                    'Permanent'
                  message: a Permanent cookie needs absoluteTimeout
                - rule: "!has(self.cookie) || self.?type.orValue('Cookie') == 'Cookie'"
                  message: cookie is for type Cookie
                - rule: "!self.?indirect.orValue(false) || self.?mode.orValue('Insert') == 'Insert'"
                  message: indirect is for mode Insert
                description: Pins a user by a token that the client sends back.
              affinity:
                type: object
                properties:
                  by:
                    type: string
                    enum:
                    - SourceIP
                    - Header
                    - Cookie
                    - QueryParam
                    - Path
                    description: What to hash.
                  name:
                    type: string
                    description: The header, cookie or query parameter.
                  timeout:
                    type: string
                    maxLength: 28
                    pattern: ^([0-9]{1,5}(h|m|s|ms)){1,4}$
                    x-kubernetes-validations:
                    - rule: self.matches('[1-9]')
                      message: must be longer than zero
                    description: For `SourceIP`, how long an idle client keeps its pod. `3h` by default.
                  maxLoad:
                    type: number
                    format: double
                    description: >-
                      Sends a key on to its next pod while its own has more than this multiple of the
                      mean of requests in flight, such as 1.25. No bound by default.
                    minimum: 1
                    maximum: 1000
                required:
                - by
                x-kubernetes-validations:
                - rule: (self.by in ['SourceIP', 'Path']) == (self.?name.orValue('') == '')
                  message: affinity by SourceIP or Path takes no name, and every other kind needs one
                description: Pins a user by something that the request already has.
            required:
            - targetRefs
            description: Keeps users on their pods, for the Services and routes that it names.
            x-kubernetes-validations:
            - rule: has(self.persistence) || has(self.affinity)
              message: give persistence, affinity or both
          status:
            description: >-
              What became of the policy on each of its targets. `conditions` are true only if
              they are for all.
            type: object
            properties:
              conditions:
                type: array
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - type
                items:
                  type: object
                  required:
                  - type
                  - status
                  - reason
                  - message
                  - lastTransitionTime
                  properties:
                    type:
                      type: string
                    status:
                      type: string
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                    reason:
                      type: string
                    message:
                      type: string
                    lastTransitionTime:
                      type: string
                      format: date-time
                    observedGeneration:
                      type: integer
                      format: int64
              ancestors:
                type: array
                items:
                  type: object
                  required:
                  - ancestorRef
                  - controllerName
                  properties:
                    ancestorRef:
                      type: object
                      properties:
                        group:
                          type: string
                          description: "`gateway.networking.k8s.io` by default. Write `\"\"` for a Service and `nodeway.dev` for an ExtendedHTTPRoute."
                        kind:
                          type: string
                          description: "`Gateway` by default."
                        namespace:
                          type: string
                          description: The route's own namespace by default.
                        name:
                          type: string
                          description: The parent's name.
                          minLength: 1
                        sectionName:
                          type: string
                          description: The name of one listener, Service port or parent rule.
                        port:
                          type: integer
                          minimum: 1
                          maximum: 65535
                          description: One port of the parent. Without it, a route takes a Service's HTTP ports.
                      required:
                      - name
                      description: A Service, a Gateway, or a route that delegates to this one.
                    controllerName:
                      type: string
                    conditions:
                      type: array
                      x-kubernetes-list-type: map
                      x-kubernetes-list-map-keys:
                      - type
                      items:
                        type: object
                        required:
                        - type
                        - status
                        - reason
                        - message
                        - lastTransitionTime
                        properties:
                          type:
                            type: string
                          status:
                            type: string
                            enum:
                            - "True"
                            - "False"
                            - Unknown
                          reason:
                            type: string
                          message:
                            type: string
                          lastTransitionTime:
                            type: string
                            format: date-time
                          observedGeneration:
                            type: integer
                            format: int64
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeway-controller
  labels:
    app.kubernetes.io/name: nodeway-controller
    app.kubernetes.io/part-of: nodeway
    app.kubernetes.io/version: "0.1.0"
rules:
  # What statuses depend on.
  - apiGroups: [""]
    resources: [services, namespaces]
    verbs: [list, watch]
  - apiGroups: [gateway.networking.k8s.io]
    resources: [referencegrants]
    verbs: [list, watch]
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    verbs: [list, watch]
  # Certificate authorities. It watches the names of all ConfigMaps, and reads those that are in use.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [list, watch]
  # Routes and policies. Each is read again before its status is written, to keep other controllers' entries.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [httproutes, grpcroutes, tlsroutes, tcproutes, backendtlspolicies]
    verbs: [get, list, watch]
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xbackends, xbackendtrafficpolicies]
    verbs: [get, list, watch]
  - apiGroups: [nodeway.dev]
    resources: [extendedhttproutes, sessionpolicies]
    verbs: [get, list, watch]
  # Their statuses.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [httproutes/status, grpcroutes/status, tlsroutes/status, tcproutes/status, backendtlspolicies/status]
    verbs: [patch]
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xbackends/status, xbackendtrafficpolicies/status]
    verbs: [patch]
  - apiGroups: [nodeway.dev]
    resources: [extendedhttproutes/status, sessionpolicies/status]
    verbs: [patch]
  # An Event for each that stops working, or recovers.
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
  # The Service that an XBackend or a Gateway owns. That of a Gateway that moves to another class is deleted.
  - apiGroups: [""]
    resources: [services]
    verbs: [get, create, update, delete]
  # For `blockOwnerDeletion`, where the admission plugin OwnerReferencesPermissionEnforcement is on.
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xbackends/finalizers]
    verbs: [update]
  # The taint nodeway.dev/not-ready. RBAC cannot narrow this to a field.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch, patch]
  - apiGroups: [gateway.networking.k8s.io]
    resources: [gateways/finalizers]
    verbs: [update]
  - apiGroups: [""]
    resources: [services/finalizers]
    verbs: [update]
  # Gateways, and their statuses.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [gateways, gatewayclasses, listenersets]
    verbs: [get, list, watch]
  - apiGroups: [gateway.networking.k8s.io]
    resources: [gateways/status, gatewayclasses/status, listenersets/status]
    verbs: [patch]
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xtelemetrypolicies]
    verbs: [get, list, watch]
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xtelemetrypolicies/status]
    verbs: [patch]
  # The certificates of HTTPS listeners. RBAC cannot narrow this to the Secrets that Gateways name.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [list, watch]
  # The endpoints of a Gateway's Service are the routers, which a selector cannot reach from another namespace.
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch, create, update, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeway
  labels:
    app.kubernetes.io/name: nodeway
    app.kubernetes.io/version: "0.1.0"
rules:
  # What to intercept, whose pods are on this node, who has opted out, and which pods are draining.
  - apiGroups: [""]
    resources: [services, pods, namespaces]
    verbs: [list, watch]
  # Its own Node's zone, for `trafficDistribution`.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
  # Where requests go.
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
  # Routes and policies, and which references may cross namespaces.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [httproutes, grpcroutes, tlsroutes, tcproutes, backendtlspolicies, referencegrants]
    verbs: [list, watch]
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xbackends, xbackendtrafficpolicies]
    verbs: [list, watch]
  - apiGroups: [nodeway.dev]
    resources: [extendedhttproutes, sessionpolicies]
    verbs: [list, watch]
  # When one of these kinds is installed.
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    verbs: [list, watch]
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xtelemetrypolicies]
    verbs: [list, watch]
  - apiGroups: [gateway.networking.k8s.io]
    resources: [gateways, gatewayclasses, listenersets]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeway-view
  labels:
    app.kubernetes.io/name: nodeway
    app.kubernetes.io/version: "0.1.0"
    rbac.authorization.k8s.io/aggregate-to-view: "true"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [nodeway.dev]
    resources: [extendedhttproutes, sessionpolicies]
    verbs: [get, list, watch]
  # Gateway API adds its kinds to no role, and `kubectl nodeway explain` must read a namespace's routes.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [httproutes, grpcroutes, tlsroutes, tcproutes, gateways, listenersets, backendtlspolicies, referencegrants]
    verbs: [get, list, watch]
  - apiGroups: [gateway.networking.x-k8s.io]
    resources: [xbackends, xbackendtrafficpolicies, xtelemetrypolicies]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: nodeway-edit
  labels:
    app.kubernetes.io/name: nodeway
    app.kubernetes.io/version: "0.1.0"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [nodeway.dev]
    resources: [extendedhttproutes, sessionpolicies]
    verbs: [create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: nodeway-controller
  labels:
    app.kubernetes.io/name: nodeway-controller
    app.kubernetes.io/part-of: nodeway
    app.kubernetes.io/version: "0.1.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: nodeway-controller}
subjects:
  - {kind: ServiceAccount, name: nodeway-controller, namespace: "nodeway-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: nodeway
  labels:
    app.kubernetes.io/name: nodeway
    app.kubernetes.io/version: "0.1.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: nodeway}
subjects:
  - {kind: ServiceAccount, name: nodeway, namespace: "nodeway-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nodeway-controller
  namespace: "nodeway-system"
  labels:
    app.kubernetes.io/name: nodeway-controller
    app.kubernetes.io/part-of: nodeway
    app.kubernetes.io/version: "0.1.0"
rules:
  # The session keys, the copies of certificates, and the record of Gateways' ports.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [list, watch, create, update, delete]
  # Their owners.
  - apiGroups: [""]
    resources: [serviceaccounts]
    resourceNames: [nodeway, nodeway-controller]
    verbs: [get]
  # The Lease that chooses the one controller that writes. RBAC cannot narrow `create` to a name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  # The admission plugin above wants `delete` of whoever sets an owner.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [nodeway]
    verbs: [get, list, watch, update, delete]
  # When a router last came or went, which decides for how long a draining pod must wait.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [nodeway-routers]
    verbs: [get, update]
  # The routers. A draining one gets another owner, so that its rollout does not wait for it. The admission plugin above
  # wants `delete` for that. The policy in controller-policy.yaml forbids deleting a pod, and changing what it runs.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nodeway
  namespace: "nodeway-system"
  labels:
    app.kubernetes.io/name: nodeway
    app.kubernetes.io/version: "0.1.0"
rules:
  # The session keys.
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [nodeway-session-keys]
    verbs: [get, list, watch]
  # The controller's copies of certificates. RBAC cannot narrow this to a label.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nodeway-observer
  namespace: "nodeway-system"
  labels:
    app.kubernetes.io/name: nodeway
    app.kubernetes.io/version: "0.1.0"
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [list]
  - apiGroups: [""]
    resources: [pods/portforward]
    verbs: [get, create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: nodeway-controller
  namespace: "nodeway-system"
  labels:
    app.kubernetes.io/name: nodeway-controller
    app.kubernetes.io/part-of: nodeway
    app.kubernetes.io/version: "0.1.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: nodeway-controller}
subjects:
  - {kind: ServiceAccount, name: nodeway-controller, namespace: "nodeway-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: nodeway
  namespace: "nodeway-system"
  labels:
    app.kubernetes.io/name: nodeway
    app.kubernetes.io/version: "0.1.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: nodeway}
subjects:
  - {kind: ServiceAccount, name: nodeway, namespace: "nodeway-system"}
---
apiVersion: v1
kind: Service
metadata:
  name: nodeway-drain
  namespace: "nodeway-system"
  labels:
    app.kubernetes.io/name: nodeway-controller
    app.kubernetes.io/part-of: nodeway
    app.kubernetes.io/version: "0.1.0"
spec:
  # Every replica answers, whether or not it leads.
  selector:
    app.kubernetes.io/name: nodeway-controller
  ports:
    - {name: http, port: 80, targetPort: drain}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: nodeway
  namespace: "nodeway-system"
  labels:
    app.kubernetes.io/name: nodeway
    app.kubernetes.io/version: "0.1.0"
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: nodeway
  # The new router starts beside the old one and takes over, so a node is never without one.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  minReadySeconds: 5
  template:
    metadata:
      labels:
        app.kubernetes.io/name: nodeway
        app.kubernetes.io/version: "0.1.0"
        nodeway.dev/intercept: "false"
      annotations:
        kubectl.kubernetes.io/default-container: nodeway
        prometheus.io/scrape: "true"
        prometheus.io/port: "9901"
    spec:
      serviceAccountName: nodeway
      # A pod's network namespace is reached through one of its processes.
      hostPID: true
      # A namespace with many Services would otherwise fill the environment, and one named nodeway would set flags.
      enableServiceLinks: false
      # The router exits when its last connection has ended, and after 25 seconds if it has no successor.
      terminationGracePeriodSeconds: 3615
      tolerations:
        - operator: Exists
        - key: nodeway.dev/not-ready
          operator: Exists
      affinity:
        nodeAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            nodeSelectorTerms:
            - matchExpressions:
              - key: eks.amazonaws.com/compute-type
                operator: NotIn
                values:
                - fargate
              - key: type
                operator: NotIn
                values:
                - virtual-kubelet
      nodeSelector:
        kubernetes.io/os: linux
      priorityClassName: system-node-critical
      # This container stops after the router, and only when the pod is deleted. It then unpins everything, unless
      # the node has another router's pod. So an uninstall ends `when-down: refuse` even for a router that hangs, and a
      # restart of the router's container does not.
      initContainers:
        - name: cleanup
          image: "nodeway:0.1.0"
          imagePullPolicy: IfNotPresent
          restartPolicy: Always
          # The runtimes' default AppArmor profile forbids writing under /sys/fs/bpf.
          args: [cleanup, --on-sigterm, --bpffs=/bpf]
          resources:
            requests: {cpu: 1m, memory: 4Mi}
            limits: {memory: 64Mi}
          securityContext:
            # The pins are root's.
            runAsUser: 0
            runAsNonRoot: false
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
            seccompProfile:
              type: RuntimeDefault
            seLinuxOptions:
              level: s0
              type: spc_t
          volumeMounts:
            - name: bpffs
              mountPath: /bpf
      containers:
        - name: nodeway
          image: "nodeway:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - run
          # Settings are variables, so that `nodeway status` and `nodeway explain` in this container share them.
          env:
            - name: NODEWAY_KUBERNETES
              value: "true"
            # The controller does all the writing, and copies the certificates that the routers need.
            - name: NODEWAY_READ_ONLY
              value: "true"
            - name: NODEWAY_NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - name: NODEWAY_POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: NODEWAY_ADMIN
              value: "[::]:9901"
            - name: NODEWAY_LOG_LEVEL
              value: info
            - name: NODEWAY_ACCESS_LOG
              value: "false"
            - name: NODEWAY_DRAIN_DELAY
              value: 10s
          ports:
            - name: admin
              containerPort: 9901
          # Ready once the configuration is loaded and the node's pods are enrolled.
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 5
          # Traffic bypasses a hung router within seconds, so a restart need not be hasty.
          livenessProbe:
            httpGet: {path: /livez, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            limits:
              memory: 1Gi
            requests:
              cpu: 100m
              memory: 64Mi
          securityContext:
            privileged: false
            # Kubernetes gives capabilities to root alone.
            runAsUser: 0
            runAsNonRoot: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add:
                # Loading eBPF programs, and entering pods' network namespaces.
                - SYS_ADMIN
                # Opening the namespaces of other users' processes.
                - SYS_PTRACE
                # Watching and closing pods' connections that bypass the router.
                - NET_ADMIN
                # Starting the proxy process as another user.
                - SETUID
                - SETGID
                # Emptying the proxy's bounding set, so that it can never gain a capability.
                - SETPCAP
                # Ending the proxy, which is another user's process.
                - KILL
            seccompProfile:
              type: RuntimeDefault
            # The runtimes' default profile forbids mounts, writing under /sys/fs/bpf, and looking into processes
            # that have another profile.
            appArmorProfile:
              type: Unconfined
            seLinuxOptions:
              level: s0
              type: spc_t
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            # The hooks attach to the pods' cgroup, and pods are found in its tree.
            - name: cgroup
              mountPath: /sys/fs/cgroup
              readOnly: true
            # Hooks and maps are pinned here, to outlive a router. Where the node has mounted nothing, the router
            # mounts a BPF file system of its own, which ends with the container.
            - name: bpffs
              mountPath: /sys/fs/bpf
      volumes:
        - name: cgroup
          hostPath: {path: "/sys/fs/cgroup", type: Directory}
        - name: bpffs
          hostPath: {path: "/sys/fs/bpf", type: Directory}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: nodeway-controller
  namespace: "nodeway-system"
  labels:
    app.kubernetes.io/name: nodeway-controller
    app.kubernetes.io/part-of: nodeway
    app.kubernetes.io/version: "0.1.0"
spec:
  # One holds the Lease and writes. The others follow the cluster, so that they can take over at once.
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: nodeway-controller
  template:
    metadata:
      labels:
        app.kubernetes.io/name: nodeway-controller
        app.kubernetes.io/part-of: nodeway
        app.kubernetes.io/version: "0.1.0"
        nodeway.dev/intercept: "false"
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9901"
    spec:
      serviceAccountName: nodeway-controller
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: nodeway-controller
      priorityClassName: "system-node-critical"
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
      - key: CriticalAddonsOnly
        operator: Exists
      - effect: NoSchedule
        key: node-role.kubernetes.io/control-plane
        operator: Exists
      - key: nodeway.dev/not-ready
        operator: Exists
      containers:
        - name: controller
          image: "nodeway:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - controller
          env:
            - name: NODEWAY_POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: NODEWAY_ADMIN
              value: "[::]:9901"
            - name: NODEWAY_DRAIN_LISTEN
              value: "[::]:9903"
            - name: NODEWAY_LOG_LEVEL
              value: info
            # The Lease and the copies go with the controller. The keys must outlast a rollback to a chart without one.
            - name: NODEWAY_OWNER
              value: nodeway-controller
            - name: NODEWAY_KEY_OWNER
              value: nodeway
            - name: NODEWAY_GATEWAY_SERVICE_TYPE
              value: LoadBalancer
          ports:
            - name: admin
              containerPort: 9901
            - name: drain
              containerPort: 9903
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /livez, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            limits:
              memory: 1Gi
            requests:
              cpu: 20m
              memory: 64Mi
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
            seccompProfile:
              type: RuntimeDefault
          terminationMessagePolicy: FallbackToLogsOnError
---
apiVersion: gateway.networking.k8s.io/v1
kind: GatewayClass
metadata:
  name: nodeway
  labels:
    app.kubernetes.io/name: nodeway
    app.kubernetes.io/version: "0.1.0"
spec:
  controllerName: nodeway.dev/router
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: nodeway-controller
  labels:
    app.kubernetes.io/name: nodeway-controller
    app.kubernetes.io/part-of: nodeway
    app.kubernetes.io/version: "0.1.0"
spec:
  failurePolicy: Fail
  matchConstraints:
    namespaceSelector:
      matchLabels:
        kubernetes.io/metadata.name: "nodeway-system"
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [UPDATE, DELETE]}
  matchConditions:
    - name: by-the-controller
      expression: request.userInfo.username == 'system:serviceaccount:nodeway-system:nodeway-controller'
  validations:
    - message: Nodeway's controller may only annotate a pod, and change the owners of one that is terminating
      expression: >-
        request.operation == 'UPDATE'
        && object.spec == oldObject.spec
        && object.metadata.labels == oldObject.metadata.labels
        && (has(oldObject.metadata.deletionTimestamp)
        || object.metadata.ownerReferences == oldObject.metadata.ownerReferences)
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: nodeway-controller
  labels:
    app.kubernetes.io/name: nodeway-controller
    app.kubernetes.io/part-of: nodeway
    app.kubernetes.io/version: "0.1.0"
spec:
  policyName: nodeway-controller
  validationActions: [Deny]
