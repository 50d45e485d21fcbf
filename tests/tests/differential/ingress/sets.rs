//! Random sets of Ingresses, and requests for them.

use fastrand::Rng;
use serde_json::{Value, json};

pub const NAMESPACES: [&str; 2] = ["default", "team"];
/// In each namespace. `main` is only for paths that have the canary `next`.
pub const SERVICES: [&str; 5] = ["a", "b", "c", "main", "next"];
pub const OFFICE: &str = "127.0.0.7";

const HOSTS: [&str; 7] = ["shop.test", "shop.test", "shop.test", "www.shop.test", "*.shop.test", "blog.test", ""];
const PLAIN_PATHS: [&str; 7] = ["/", "/api", "/api/v1", "/docs/", "/admin", "/a@b", "/api/v1/items"];
const PATTERNS: [&str; 5] = ["/api/v[0-9]+", "/.*[.]png$", "/(docs|admin)/", "/api/?(.*)", "/?(.*)"];
/// Each target with the paths that it is used with.
const REWRITES: [(&str, &[&str]); 3] = [
    ("/$2", &["/api(/|$)(.*)", "/docs(/|$)(.*)", "/admin(/|$)(.*)"]),
    ("/new/$1", &["/?(.*)", "/api/?(.*)", "/docs/(.*)"]),
    ("/", &PLAIN_PATHS),
];
/// Each is given to one Ingress in so many.
const EXTRAS: [(u8, &[(&str, &str)]); 10] = [
    (5, &[("whitelist-source-range", "127.0.0.7/32,10.0.0.0/8")]),
    (10, &[("denylist-source-range", "127.0.0.0/30")]),
    (12, &[("permanent-redirect", "https://moved.test/here")]),
    (20, &[("temporal-redirect", "https://moved.test$request_uri")]),
    (10, &[("app-root", "/home")]),
    (8, &[("upstream-vhost", "inner.svc:8080")]),
    (4, &[("x-forwarded-prefix", "/outer")]),
    (6, &[("auth-url", "http://auth.default.svc.cluster.local/check"), ("auth-response-headers", "X-User")]),
    (2, &[("auth-signin", "https://sso.test/start")]),
    (3, &[("ssl-redirect", "false")]),
];

#[derive(Clone)]
pub struct Ingress {
    pub name: String,
    pub namespace: &'static str,
    pub annotations: Vec<(&'static str, &'static str)>,
    /// Empty for a rule with no host, and `None` for an Ingress with no rule.
    pub host: Option<&'static str>,
    pub paths: Vec<Path>,
    pub default_backend: Option<&'static str>,
    pub has_tls: bool,
}

#[derive(Clone)]
pub struct Path {
    pub text: &'static str,
    pub kind: &'static str,
    pub service: &'static str,
}

impl Path {
    pub fn is_exact(&self) -> bool {
        self.kind == "Exact"
    }
}

impl Ingress {
    pub fn annotation(&self, name: &str) -> Option<&'static str> {
        self.annotations.iter().find(|(key, _)| *key == name).map(|(_, value)| *value)
    }

    pub fn manifest(&self) -> String {
        let backend = |service: &str| json!({"service": {"name": service, "port": {"number": 80}}});
        let path = |path: &Path| json!({"path": path.text, "pathType": path.kind, "backend": backend(path.service)});
        let mut spec = json!({"ingressClassName": "nginx"});
        if let Some(host) = self.host {
            spec["rules"] = json!([{"host": host, "http": {"paths": Value::from_iter(self.paths.iter().map(path))}}]);
        }
        if let Some(service) = self.default_backend {
            spec["defaultBackend"] = backend(service);
        }
        if self.has_tls {
            spec["tls"] = json!([{"hosts": [self.host], "secretName": "certificate"}]);
        }
        let annotations =
            self.annotations.iter().map(|(key, value)| (format!("nginx.ingress.kubernetes.io/{key}"), *value));
        let metadata =
            json!({"name": self.name, "namespace": self.namespace, "annotations": Value::from_iter(annotations)});
        let object =
            json!({"apiVersion": "networking.k8s.io/v1", "kind": "Ingress", "metadata": metadata, "spec": spec});
        format!("---\n{object}\n")
    }
}

fn pick<T: Copy>(random: &mut Rng, items: &[T]) -> T {
    items[random.usize(..items.len())]
}

fn one_in(random: &mut Rng, count: u8) -> bool {
    random.u8(..count) == 0
}

/// Oldest first.
pub fn ingresses(random: &mut Rng) -> Vec<Ingress> {
    let mut all: Vec<Ingress> = Vec::new();
    for number in 0..random.usize(2..=5) {
        let mut new = ingress(random, number);
        // A path that is taken gets a warning, which would excuse the set from the comparison.
        let same_host = || all.iter().filter(|old| old.host == new.host).flat_map(|old| &old.paths);
        let mut taken: Vec<_> = same_host().map(|path| (path.text, path.is_exact())).collect();
        for path in std::mem::take(&mut new.paths) {
            if !taken.contains(&(path.text, path.is_exact())) {
                taken.push((path.text, path.is_exact()));
                new.paths.push(path);
            }
        }
        all.push(new);
    }
    let main = random.usize(..all.len());
    if one_in(random, 3) && !all[main].paths.is_empty() {
        all[main].paths[0].service = "main";
        all.push(Ingress {
            name: "canary".to_owned(),
            annotations: vec![("canary", "true"), ("canary-by-header", "x-try"), ("canary-by-cookie", "try")],
            paths: vec![Path { service: "next", ..all[main].paths[0].clone() }],
            default_backend: None,
            has_tls: false,
            ..all[main].clone()
        });
    }
    all
}

fn ingress(random: &mut Rng, number: usize) -> Ingress {
    let (mut annotations, pool): (_, &[&str]) = match random.u8(..8) {
        0 => (vec![("use-regex", "true")], &PATTERNS),
        1 | 2 => {
            let (target, paths) = pick(random, &REWRITES);
            (vec![("rewrite-target", target)], paths)
        }
        _ => (Vec::new(), &PLAIN_PATHS),
    };
    for (count, extra) in EXTRAS {
        if one_in(random, count) {
            annotations.extend(extra);
        }
    }
    let host = if one_in(random, 15) { None } else { Some(pick(random, &HOSTS)) };
    let mut paths = Vec::new();
    for _ in 0..host.map_or(0, |_| random.usize(1..=3)) {
        let text = pick(random, pool);
        let kind = pick(random, &["Prefix", "Prefix", "ImplementationSpecific", "Exact"]);
        // On the server for any host, the controller's own location for `/` would take it.
        let kind = if text == "/" && host == Some("") { "Prefix" } else { kind };
        paths.push(Path { text, kind, service: pick(random, &SERVICES[..3]) });
    }
    Ingress {
        name: format!("ingress-{number}"),
        namespace: pick(random, &NAMESPACES),
        annotations,
        host,
        paths,
        default_backend: (host.is_none() || one_in(random, 6)).then_some("c"),
        has_tls: host.is_some_and(|host| !host.is_empty()) && one_in(random, 8),
    }
}

#[derive(Debug)]
pub struct Call {
    pub source: &'static str,
    pub host: &'static str,
    pub target: String,
    pub headers: Vec<&'static str>,
}

pub fn call(random: &mut Rng, set: &[Ingress]) -> Call {
    const OTHER_HOSTS: [&str; 5] = ["SHOP.test", "eu.shop.test", "a.eu.shop.test", "www.shop.test", "other.test"];
    const STARTS: [&str; 14] = [
        "",
        "",
        "/api",
        "/api",
        "/API",
        "/api/v1",
        "/api/v1/items",
        "/docs",
        "/admin",
        "/a@b",
        "/a%40b",
        "//api",
        "/%61dmin",
        "/api%2Fv1",
    ];
    const ENDS: [&str; 13] = [
        "",
        "",
        "",
        "/",
        "/",
        "x",
        "/x",
        "/x.png",
        "//x",
        "%2Fx",
        "/a%40b%20c",
        "/caf%c3%a9",
        "/x%2F..%2F..%2Fadmin%2F",
    ];
    const HEADERS: [&str; 9] = [
        "X-Forwarded-For: 192.0.2.1",
        "X-Real-IP: 192.0.2.2",
        "X-Forwarded-Host: forged.test",
        "X-Forwarded-Proto: https",
        "X-Request-ID: given",
        "X-User: forged",
        "Proxy: http://forged.test",
        "X-Token: 1",
        "X-Token: 1",
    ];
    let named = set[random.usize(..set.len())].host.filter(|host| !host.is_empty() && !host.starts_with('*'));
    let host = named.filter(|_| !one_in(random, 5)).unwrap_or_else(|| pick(random, &OTHER_HOSTS));
    let start = pick(random, &STARTS);
    // NGINX refuses a path that leaves the root, where RFC 3986 stays at it.
    let end = pick(random, &ENDS[..ENDS.len() - usize::from(start.is_empty())]);
    let path = format!("{start}{end}");
    let slash = if path.starts_with('/') { "" } else { "/" };
    let mut headers: Vec<_> = HEADERS.into_iter().filter(|_| one_in(random, 3)).collect();
    headers.dedup();
    headers.extend(pick(random, &[None, None, Some("X-Try: always"), Some("X-Try: never")]));
    headers.extend(pick(random, &[None, None, Some("Cookie: try=always")]));
    let target = format!("{slash}{path}{}", pick(random, &["", "", "?q=a%2Fb"]));
    Call { source: pick(random, &["127.0.0.1", OFFICE]), host, target, headers }
}
