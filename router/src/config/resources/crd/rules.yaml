# What the API server checks beyond the shape of each type, so that a mistake fails at `kubectl apply`.
#
# The router checks all of this again. A rule here must never refuse what the router takes, except for the lengths
# of lists and names: the API server will not run a CEL rule without a bound on its cost.
#
# A filter's rules are attributes of its types, and may refer to those under `shared`.

shared:
  Duration:
    type: string
    maxLength: 28
    pattern: '^([0-9]{1,5}(h|m|s|ms)){1,4}$'
  PositiveDuration:
    $ref: Duration
    x-kubernetes-validations:
    - rule: self.matches('[1-9]')
      message: must be longer than zero
  Hostname:
    type: string
    maxLength: 253
    pattern: '^[A-Za-z0-9]([-A-Za-z0-9]{0,61}[A-Za-z0-9])?(\.[A-Za-z0-9]([-A-Za-z0-9]{0,61}[A-Za-z0-9])?)*$'
  Token:
    type: string
    maxLength: 256
    pattern: '^[-!#$%&''*+.^_`|~A-Za-z0-9]+$'
  CookieName:
    pattern: '^[^;=\s]([^;=]*[^;=\s])?$'
  CookiePath:
    type: string
    maxLength: 1024
    pattern: '^/[!-:<-~]*$'
  Filters:
    maxItems: 16
  ListByName:
    x-kubernetes-list-type: map
    x-kubernetes-list-map-keys: [name]

types:
  HttpRouteSpec:
    properties:
      hostnames:
        items:
          maxLength: 255
          pattern: '^(\*\.)?[A-Za-z0-9]([-A-Za-z0-9]{0,61}[A-Za-z0-9])?(\.[A-Za-z0-9]([-A-Za-z0-9]{0,61}[A-Za-z0-9])?)*$'
      rules:
        maxItems: 256
        x-kubernetes-validations:
        - rule: self.all(a, !has(a.name) || a.name == '' || self.exists_one(b, has(b.name) && b.name == a.name))
          message: two rules have the same name

  ParentRefSpec:
    properties:
      name: {minLength: 1}

  HttpRuleSpec:
    properties:
      name: {maxLength: 253}
      matches: {maxItems: 64}
      filters: {$ref: Filters}
      backendRefs: {maxItems: 16}
    x-kubernetes-validations:
    - rule: >-
        !has(self.filters) || !has(self.backendRefs) || self.backendRefs.size() == 0
        || !self.filters.exists(f, has(f.requestRedirect))
      message: a rule that redirects cannot have backends
    - rule: >-
        !has(self.filters) || !has(self.matches)
        || !self.filters.exists(f, f.?urlRewrite.path.replacePrefixMatch.hasValue()
        || f.?requestRedirect.path.replacePrefixMatch.hasValue())
        || self.matches.all(m, m.?path.type.orValue('PathPrefix') == 'PathPrefix')
      message: ReplacePrefixMatch needs the rule to match by PathPrefix

  HttpMatchSpec:
    properties:
      headers:
        items: {properties: {name: {pattern: '^[-!#$%&''*+.^_`|~A-Za-z0-9]*$'}}}
      cookies:
        items: {properties: {name: {pattern: '^([^;=\s]([^;=]*[^;=\s])?)?$'}}}
      baggage:
        items: {properties: {name: {pattern: '^[-!#$%&''*+.^_`|~A-Za-z0-9]*$'}}}
      sourceCIDRs:
        items:
          pattern: '^(((25[0-5]|2[0-4][0-9]|[01]?[0-9]?[0-9])\.){3}(25[0-5]|2[0-4][0-9]|[01]?[0-9]?[0-9])(/(3[0-2]|[0-2]?[0-9]))?|[0-9A-Fa-f]*:[0-9A-Fa-f:.]+(/(12[0-8]|1[01][0-9]|0?[0-9]?[0-9]))?)$'

  PathMatchSpec:
    properties:
      value: {maxLength: 1024}
    x-kubernetes-validations:
    - rule: self.?type.orValue('') == 'RegularExpression' || !has(self.value) || self.value.startsWith('/')
      message: a path must start with /
    # As CEL these two would cost more than the API server allows.
    anyOf:
    - properties:
        value:
          pattern: '^([-A-Za-z0-9/._~!$&''()*+,;=:@]|%[0-9A-Fa-f]{2})*$'
          not: {pattern: '/(\.|%2[Ee]){1,2}(/|$)'}
    - required: [type]
      properties: {type: {enum: [RegularExpression]}}

  # CEL cannot see a field that has no single type, as `value` and `values` have not. Each entry reads "this holds,
  # or the condition is not of that kind", a shape for which the API server reports the first half.
  ConditionSpec:
    allOf:
    - anyOf:
      - required: [value]
        properties: {name: {}}
      - not:
          properties:
            name: {minLength: 1}
            type: {enum: [Exact, RegularExpression, Prefix, Suffix, Contains, GreaterThan, LessThan]}
    - anyOf:
      - properties: {value: {pattern: '^-?[0-9]+(\.[0-9]+)?$'}}
      - not: {required: [type], properties: {name: {minLength: 1}, type: {enum: [GreaterThan, LessThan]}}}
    - anyOf:
      - required: [values]
        properties: {values: {minItems: 1}}
      - not: {required: [type], properties: {name: {minLength: 1}, type: {enum: [List]}}}
    - anyOf:
      - required: [type]
        properties: {type: {enum: [List]}}
      - not: {required: [values], properties: {name: {minLength: 1}, values: {minItems: 1}}}
    - anyOf:
      - properties: {value: {not: {}}}
      - not: {required: [type], properties: {name: {minLength: 1}, type: {enum: [List, Present]}}}

  BackendRefSpec:
    properties:
      name: {minLength: 1}
      filters: {$ref: Filters}
    x-kubernetes-validations: &needs-port
    - rule: has(self.port) || self.?group.orValue('') != '' || self.?kind.orValue('Service') != 'Service'
      message: a Service needs a port

  ObjectRefSpec:
    properties:
      name: {minLength: 1}
    x-kubernetes-validations: *needs-port

  TimeoutsSpec:
    properties:
      request: {$ref: Duration}
      backendRequest: {$ref: Duration}
      idle: {$ref: Duration}
      responseHead: {$ref: Duration}
      response: {$ref: Duration}
    x-kubernetes-validations:
    - rule: >-
        !has(self.request) || !has(self.backendRequest) || duration(self.request) == duration('0s')
        || duration(self.backendRequest) <= duration(self.request)
      message: backendRequest cannot be longer than request

  RetrySpec:
    properties:
      backoff: {$ref: Duration}

  SessionPersistenceSpec:
    properties:
      sessionName: {$ref: Token}
      absoluteTimeout: {$ref: PositiveDuration}
      idleTimeout: {$ref: PositiveDuration}
    x-kubernetes-validations:
    - rule: >-
        has(self.absoluteTimeout)
        || self.?cookieConfig.lifetimeType.or(self.?cookie.lifetimeType).orValue('') != 'Permanent'
      message: a Permanent cookie needs absoluteTimeout
    - rule: >-
        self.?type.orValue(has(self.header) ? 'Header' : 'Cookie') == 'Header'
        ? !has(self.cookie) && !has(self.cookieConfig) : !has(self.header)
      message: cookie and cookieConfig are for type Cookie, and header is for type Header

  SessionCookieSpec:
    properties:
      name: {$ref: Token}
      path: {$ref: CookiePath}

  SessionHeaderSpec:
    properties:
      name: {$ref: Token}

  SessionPolicySpec:
    properties:
      # As many as a status can list.
      targetRefs: {maxItems: 16}
    x-kubernetes-validations:
    - rule: has(self.persistence) || has(self.affinity)
      message: give persistence, affinity or both

  TargetRefSpec:
    properties:
      kind: {enum: [Service, XBackend, HTTPRoute, ExtendedHTTPRoute, GRPCRoute, TLSRoute, TCPRoute, Gateway]}
      name: {minLength: 1}
    x-kubernetes-validations:
    - rule: >-
        !has(self.group) || self.group == (self.kind == 'Service' ? '' : self.kind == 'ExtendedHTTPRoute' ? 'nodeway.dev'
        : self.kind == 'XBackend' ? 'gateway.networking.x-k8s.io' : 'gateway.networking.k8s.io')
      message: this kind is not in this group; leave the group out

  PersistenceSpec:
    properties:
      name: {$ref: Token}
      absoluteTimeout: {$ref: PositiveDuration}
      idleTimeout: {$ref: PositiveDuration}
      urlParam: {pattern: '^[^=&;?/# ]+$'}
    x-kubernetes-validations:
    - rule: has(self.name) || self.?mode.orValue('Insert') == 'Insert'
      message: this mode needs the name that the app uses
    - rule: has(self.absoluteTimeout) || self.?cookie.lifetimeType.orValue('') != 'Permanent'
      message: a Permanent cookie needs absoluteTimeout
    - rule: "!has(self.cookie) || self.?type.orValue('Cookie') == 'Cookie'"
      message: cookie is for type Cookie
    - rule: "!self.?indirect.orValue(false) || self.?mode.orValue('Insert') == 'Insert'"
      message: indirect is for mode Insert

  CookieSpec:
    properties:
      path: {$ref: CookiePath}
      domain: {pattern: '^\.?[A-Za-z0-9]([-A-Za-z0-9.]*[A-Za-z0-9])?$'}
      attributes:
        items: {maxLength: 1024, pattern: '^[-!#$%&''*+.^_`|~A-Za-z0-9]+(=[ -:<-~]*)?$'}
    x-kubernetes-validations:
    - rule: self.?secure.orValue(true) || (self.?sameSite.orValue('') != 'None' && !self.?partitioned.orValue(false))
      message: browsers reject SameSite=None and Partitioned without Secure

  AffinitySpec:
    properties:
      timeout: {$ref: PositiveDuration}
    x-kubernetes-validations:
    - rule: (self.by in ['SourceIP', 'Path']) == (self.?name.orValue('') == '')
      message: affinity by SourceIP or Path takes no name, and every other kind needs one
