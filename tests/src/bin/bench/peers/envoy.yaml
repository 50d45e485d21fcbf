# Set up as Envoy's notes on benchmarking advise: no circuit breaking, request ids or dynamic statistics.
stats_config: {stats_matcher: {reject_all: true}}
static_resources:
  listeners:
  - address: {socket_address: {address: 127.0.0.1, port_value: 9030}}
    filter_chains:
    - filters:
      - name: http
        typed_config:
          "@type": &manager type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
          stat_prefix: http1
          generate_request_id: false
          http_filters: &filters
          - name: session
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.stateful_session.v3.StatefulSession
              session_state:
                name: envoy.http.stateful_session.cookie
                typed_config:
                  "@type": type.googleapis.com/envoy.extensions.http.stateful_session.cookie.v3.CookieBasedSessionState
                  cookie: {name: sticky, path: /}
          - name: router
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
              dynamic_stats: false
              suppress_envoy_headers: true
          route_config:
            virtual_hosts:
            - name: web
              domains: ["*"]
              routes:
              - match: &beta {prefix: /, cookies: [{name: beta, string_match: {exact: "1"}}]}
                route: {cluster: canary, timeout: 0s}
              - &rest {match: {prefix: /}, route: {cluster: stable, timeout: 0s}}
  - address: {socket_address: {address: 127.0.0.1, port_value: 9031}}
    filter_chains:
    - filters:
      - name: http
        typed_config:
          "@type": *manager
          stat_prefix: h2c
          generate_request_id: false
          http_filters: *filters
          route_config:
            virtual_hosts:
            - {name: web, domains: ["*"], routes: [{match: *beta, route: {cluster: canary-h2c, timeout: 0s}}, *rest]}
  clusters:
  - name: stable
    circuit_breakers: &open
      thresholds: [{max_connections: 1000000, max_pending_requests: 1000000, max_requests: 1000000}]
    load_assignment:
      cluster_name: stable
      endpoints:
      - lb_endpoints:
        - endpoint: {address: {socket_address: {address: 10.245.0.1, port_value: 8080}}}
        - endpoint: {address: {socket_address: {address: 10.245.0.2, port_value: 8080}}}
  - name: canary
    circuit_breakers: *open
    load_assignment:
      cluster_name: canary
      endpoints:
      - lb_endpoints:
        - endpoint: {address: {socket_address: {address: 10.245.0.3, port_value: 8080}}}
        - endpoint: {address: {socket_address: {address: 10.245.0.4, port_value: 8080}}}
  - name: canary-h2c
    circuit_breakers: *open
    typed_extension_protocol_options:
      envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
        "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
        explicit_http_config: {http2_protocol_options: {}}
    load_assignment:
      cluster_name: canary-h2c
      endpoints:
      - lb_endpoints:
        - endpoint: {address: {socket_address: {address: 10.245.0.3, port_value: 8081}}}
        - endpoint: {address: {socket_address: {address: 10.245.0.4, port_value: 8081}}}
