//! A destination's Service and port, and what its DestinationRule adds: subsets, hashing and TLS.

use serde_json::{Map, Value, json};

use super::gateway::MESH;
use crate::cli::import::field::{Field, Manifest};
use crate::cli::import::input::Input;
use crate::cli::import::json::compact;
use crate::cli::import::plan::{self, Action, Backend, ServiceName};
use crate::cli::import::selector::Place;
use crate::cli::import::sessions::{self, StickyCookie};
use crate::config::resources::Kind;

const ASSUMED_PORT: u16 = 80;
const MAX_SERVICE_NAME: usize = 63;

/// The gateway, port and namespace for which a VirtualService's routes are being read.
pub struct Context<'a, 'c> {
    pub input: &'a Input<'a>,
    /// `mesh`, or `namespace/name`.
    pub gateway: &'c str,
    /// The port that callers dial, if it is known.
    pub port: Option<u16>,
    /// The port that the callers' scheme implies, if they may have dialled another.
    pub default_port: Option<u16>,
    /// That of the route to be written.
    pub namespace: &'c str,
}

/// `None` for a wildcard, or a host outside the cluster.
pub fn service_name(host: &str, written_in: &Manifest<'_>) -> Option<ServiceName> {
    let (name, namespace) = match host.split('.').collect::<Vec<_>>()[..] {
        [name] => (name, &*written_in.namespace),
        [name, namespace, "svc", ..] => (name, namespace),
        _ => return None,
    };
    (name != "*").then(|| ServiceName { namespace: namespace.to_owned(), name: name.to_owned() })
}

/// The Service in the `host` of a destination or of a DestinationRule's spec. It does not count as a use.
pub fn service_of(holder: &Field<'_>) -> Option<ServiceName> {
    service_name(holder.get("host").peek()?, holder.manifest)
}

/// The backends of a route with their weights, each with its entry. What else they need goes into `action`.
pub fn backends<'a>(route: &Field<'a>, context: &Context<'a, '_>, action: &mut Action) -> Vec<(Backend, Field<'a>)> {
    let entries = route.get("route").items();
    let mut backends = Vec::new();
    for entry in &entries {
        let weight = entry.get("weight").parse().unwrap_or(0);
        let Some(backend) = backend(&entry.get("destination"), context, action) else { continue };
        backends.push((if entries.len() > 1 { backend.weighted(weight) } else { backend }, entry.clone()));
    }
    backends
}

/// The backend for a destination. What else it needs goes into `action`.
pub fn backend<'a>(field: &Field<'a>, context: &Context<'a, '_>, action: &mut Action) -> Option<Backend> {
    let host = field.get("host");
    let input = context.input;
    let Some(service) = service_of(field) else {
        field.report_dropped("it is no Service of the cluster, so this backend is left out");
        return None;
    };
    host.skip();
    input.check_service(&service.namespace, &service.name, &host);
    let mut backend = Backend::new(&service.namespace, &service.name, port(field, &service, context));
    // Istio joins the subsets of a host's rules, and takes the first policy.
    let specs = input.all("DestinationRule").map(|rule| rule.get("spec"));
    let specs: Vec<_> = specs.filter(|spec| service_of(spec).as_ref() == Some(&service)).collect();
    let first = specs.iter().map(|spec| spec.get("trafficPolicy")).find(Field::exists);
    let mut policies = Vec::from_iter(first.map(|policy| for_port(policy, backend.port)));
    if let Some(name) = field.get("subset").text() {
        let mut subsets = specs.iter().flat_map(|spec| spec.get("subsets").items());
        let Some(subset) = subsets.find(|subset| subset.get("name").peek() == Some(name)) else {
            field.get("subset").warn("no DestinationRule in the input has it, so this backend is left out");
            return None;
        };
        policies.insert(0, for_port(subset.get("trafficPolicy"), backend.port));
        action.objects.push(subset_service(&subset, &mut backend, field, input));
    }
    if let Some(balancer) = policies.iter().map(|policy| policy.get("loadBalancer")).find(Field::exists) {
        action.session = action.session.take().or(hash(&balancer.get("consistentHash")));
    }
    if let Some(tls) = policies.iter().map(|policy| policy.get("tls")).find(Field::exists) {
        originate_tls(&tls, &backend, action);
    }
    Some(backend)
}

/// A port's own settings take the place of the whole policy.
fn for_port(policy: Field<'_>, port: u16) -> Field<'_> {
    let mut by_port = policy.get("portLevelSettings").items().into_iter();
    by_port.find(|settings| settings.get("port").get("number").parse() == Some(port)).unwrap_or(policy)
}

/// As in Istio: the one given, else the Service's only one, else the one that was dialled.
fn port(field: &Field<'_>, service: &ServiceName, context: &Context<'_, '_>) -> u16 {
    let known = context.input.service(&service.namespace, &service.name).map(|(found, _)| &found.ports[..]);
    let only = if let Some([only]) = known { Some(only.number) } else { None };
    let dialled = context.port.filter(|dialled| known.unwrap_or_default().iter().any(|port| port.number == *dialled));
    field.get("port").get("number").parse().or(only).or(dialled).unwrap_or_else(|| {
        let assumed = context.port.filter(|_| context.gateway == MESH).unwrap_or(ASSUMED_PORT);
        let advice = if known.is_some() { "give the port's number" } else { "add the Service to the input" };
        field.get("host").warn(format!("its port is not known, so {assumed} is assumed; {advice}"));
        assumed
    })
}

/// A Service for the pods of a subset, which `backend` then names.
fn subset_service(subset: &Field<'_>, backend: &mut Backend, user: &Field<'_>, input: &Input<'_>) -> Value {
    let spec = input.service(&backend.namespace, &backend.name).map(|(_, spec)| spec);
    let mut selector = spec.and_then(|spec| spec["selector"].as_object().cloned()).unwrap_or_else(|| {
        let name = &backend.name;
        subset.warn(format!(
            "the selector of Service {name} is not known, so `app: {name}` is assumed; add the Service to the input"
        ));
        Map::from_iter([("app".to_owned(), json!(name))])
    });
    for (key, value) in subset.get("labels").entries() {
        selector.insert(key.to_owned(), json!(value.raw()));
    }
    let ports = spec.and_then(|spec| spec["ports"].as_array()).map(|ports| ports.iter().map(copy_port).collect());
    let ports: Value = ports.unwrap_or_else(|| json!([{"name": "http", "port": backend.port}]));
    let name = format!("{}-{}", backend.name, subset.get("name").text().unwrap_or_default());
    let is_free = |name: &String| input.service(&backend.namespace, name).is_none() && name.len() <= MAX_SERVICE_NAME;
    let hashed = format!("{name:.50}-{:08x}", xxhash_rust::xxh3::xxh3_64(name.as_bytes()) as u32);
    backend.name = Some(name).filter(is_free).unwrap_or(hashed);
    let spec = json!({"selector": selector, "ports": ports});
    plan::object(Kind::Service, user.manifest, &backend.namespace, &backend.name, spec)
}

/// The input's scalars are all text.
fn copy_port(port: &Value) -> Value {
    let number = |field: &str| port[field].as_str().map(|text| text.parse::<u16>().map_or(json!(text), Value::from));
    let [name, protocol, app_protocol] = ["name", "protocol", "appProtocol"].map(|field| &port[field]);
    compact(json!({
        "name": name,
        "protocol": protocol,
        "appProtocol": app_protocol,
        "port": number("port"),
        "targetPort": number("targetPort"),
    }))
}

fn hash(field: &Field<'_>) -> Option<Value> {
    field.skip_keys(&["minimumRingSize", "ringHash", "maglev"]);
    let cookie = field.get("httpCookie");
    if let Some(name) = cookie.get("name").text() {
        // With a ttl Envoy sets the cookie itself, and without one it only hashes the application's.
        let Some(millis) = millis(&cookie.get("ttl")) else { return Some(sessions::hash_of(Place::Cookie, name)) };
        let path = cookie.get("path").text();
        let cookie = StickyCookie { name, path, http_only: true, seconds: Some(millis / 1000), ..Default::default() };
        return Some(cookie.session());
    }
    let named = [("httpHeaderName", Place::Header), ("httpQueryParameterName", Place::Query)];
    let named =
        named.into_iter().find_map(|(setting, place)| Some(sessions::hash_of(place, field.get(setting).text()?)));
    named.or_else(|| field.get("useSourceIp").is_true().then(sessions::hash_of_source))
}

fn originate_tls(tls: &Field<'_>, backend: &Backend, action: &mut Action) {
    let has_own_authority = tls.get("caCertificates").exists() || tls.get("credentialName").exists();
    match (tls.get("mode").text(), tls.get("sni").peek()) {
        (None | Some("DISABLE" | "ISTIO_MUTUAL"), _) => {}
        (Some("SIMPLE"), Some(hostname)) if !has_own_authority => {
            tls.get("sni").skip();
            action.objects.push(plan::tls_policy(tls.manifest, backend, hostname, None));
        }
        _ => {
            tls.report_dropped(
                "its rules answer 500; write a BackendTLSPolicy for the Service, and remove this from the input",
            );
            action.is_refused = true;
        }
    }
}

/// The router has its own pools, balancing and outlier detection, and a subset that no route uses needs nothing.
pub fn skip_needless<'a>(rule: &'a Manifest<'a>) {
    let spec = rule.get("spec");
    spec.get("host").skip();
    for namespace in spec.get("exportTo").items() {
        namespace.skip_if_any(&["*"]);
    }
    let subsets = spec.get("subsets").items();
    for subset in subsets.iter().filter(|subset| !subset.get("name").unused().is_empty()) {
        subset.get("trafficPolicy").note_if_unused("has no effect: no route in the input uses this subset");
    }
    for holder in subsets.into_iter().chain([spec]) {
        holder.skip_keys(&["name", "labels"]);
        let whole = holder.get("trafficPolicy");
        for policy in whole.get("portLevelSettings").items().into_iter().chain([whole]) {
            let balancer = policy.get("loadBalancer");
            policy.get("port").skip();
            let tls = policy.get("tls");
            tls.get("mode").skip_if_any(&["DISABLE"]);
            // It only spells out the mesh's default. What demands mutual TLS is a PeerAuthentication, which gets a warning.
            if tls.get("mode").peek() == Some("ISTIO_MUTUAL") {
                tls.skip();
                tls.note(
                    "not carried over, like the mesh's default: the router does not encrypt requests to these pods",
                );
            }
            balancer.get("localityLbSetting").get("enabled").skip_if_any(&["false"]);
            balancer.get("simple").skip_if_any(&["ROUND_ROBIN", "LEAST_REQUEST", "LEAST_CONN", "RANDOM"]);
            for (setting, own) in [
                (policy.get("connectionPool"), "pools and limits apply"),
                (policy.get("outlierDetection"), "outlier detection applies"),
                (balancer.get("warmup"), "balancing applies"),
                (balancer.get("warmupDurationSecs"), "balancing applies"),
            ] {
                setting.note_if_unused(format!("not carried over: the router's own {own}"));
            }
        }
    }
}

/// A duration such as `1.5s` or `1h30m`.
pub fn millis(field: &Field<'_>) -> Option<u64> {
    let duration: jiff::SignedDuration = field.parse()?;
    duration.as_millis().try_into().ok()
}
