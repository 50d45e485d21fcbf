//! Imports manifests, compiles the result, and asks the router where requests go.

mod apisix;
mod contour;
mod ingress;
mod istio;
mod istio_apart;
mod istio_gateways;
mod nginx_annotations;
mod nginx_guards;
mod notes;
mod output;
mod products;
mod tengine;
mod virtual_server;

use serde_json::{Value, json};

use super::*;
use crate::cli::explain::{Model, Question, explain};
use crate::config::compile::Change;
use crate::config::resources::tests::parse;

/// A request as `[METHOD ]host/target`, its header fields, and what [`Outcome::answer`] must say.
type Case<'a> = (&'a str, &'a [&'a str], &'a str);

struct Outcome {
    yaml: String,
    /// With `--portable`.
    portable: String,
    /// The warnings.
    notes: Vec<String>,
    harmless: Vec<String>,
    model: Model,
}

/// The Gateway `edge`, and the Services `a` to `f` in two namespaces, with port 80 named `web`.
fn surroundings() -> String {
    let listeners = "[{name: http, port: 80, protocol: HTTP, allowedRoutes: {namespaces: {from: All}}}]";
    let spec = format!("{{gatewayClassName: nodeway, listeners: {listeners}}}");
    let mut yaml = object("gateway.networking.k8s.io/v1", "Gateway", "edge", &spec);
    for name in ('a'..='f').flat_map(|name| [name.to_string(), format!("team/{name}")]) {
        yaml += &object("v1", "Service", &name, "{ports: [{name: web, port: 80}]}");
    }
    yaml
}

fn object(version: &str, kind: &str, name: &str, spec: &str) -> String {
    let (namespace, name) = name.split_once('/').unwrap_or(("default", name));
    let spec = spec.replace('\n', " ");
    format!(
        "---\napiVersion: {version}\nkind: {kind}\nmetadata: {{name: {name}, namespace: {namespace}}}\nspec: {spec}\n"
    )
}

/// An Ingress for `app.test`, with ingress-nginx's annotations and paths as `(type, path, service)`.
fn ingress(name: &str, annotations: &[(&str, &str)], paths: &[(&str, &str, &str)]) -> String {
    let path = |(kind, path, service): &(&str, &str, &str)| {
        format!("{{pathType: {kind}, path: '{path}', backend: {{service: {{name: {service}, port: {{number: 80}}}}}}}}")
    };
    let paths = paths.iter().map(path).collect::<Vec<_>>().join(", ");
    let annotations: String =
        annotations.iter().map(|(key, value)| format!("nginx.ingress.kubernetes.io/{key}: '{value}', ")).collect();
    object(
        "networking.k8s.io/v1",
        "Ingress",
        name,
        &format!("{{rules: [{{host: app.test, http: {{paths: [{paths}]}}}}]}}"),
    )
    .replace("metadata: {", &format!("metadata: {{annotations: {{{annotations}}}, "))
}

fn main_ingress(annotations: &[(&str, &str)]) -> String {
    ingress("main", annotations, &[("Prefix", "/", "a")])
}

fn canary(service: &str, annotations: &[(&str, &str)]) -> String {
    ingress(&format!("to-{service}"), &[&[("canary", "true")], annotations].concat(), &[("Prefix", "/", service)])
}

fn try_import(text: String) -> anyhow::Result<Imported> {
    import(&[("in.yaml".into(), text)], &options())
}

fn options() -> Options {
    Options {
        gateway: "edge".parse().ok(),
        with_gateway: false,
        default_certificate: None,
        portable: false,
        drop_access_controls: false,
        tengine: false,
    }
}

#[track_caller]
fn with_gateway(manifests: &[String]) -> Outcome {
    imported_with(&Options { with_gateway: true, ..options() }, manifests)
}

/// The certificate `app-tls`.
fn secret(namespace: &str) -> String {
    let made = rcgen::generate_simple_self_signed(["app.test".to_owned()]).unwrap();
    let data = json!({"tls.crt": made.cert.pem(), "tls.key": made.signing_key.serialize_pem()});
    let metadata = json!({"name": "app-tls", "namespace": namespace});
    format!("---\n{}\n", json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": data}))
}

fn with_tls(ingress: String) -> String {
    ingress.replace("spec: {", "spec: {tls: [{hosts: [app.test], secretName: app-tls}], ")
}

fn istio(kind: &str, name: &str, spec: &str) -> String {
    object("networking.istio.io/v1", kind, name, spec)
}

fn to(service: &str) -> String {
    format!("route: [{{destination: {{host: {service}}}}}]")
}

#[track_caller]
fn imported(manifests: &[String]) -> Outcome {
    imported_with(&options(), manifests)
}

/// A Gateway in the output takes the place of the one in the surroundings.
#[track_caller]
fn imported_with(options: &Options, manifests: &[String]) -> Outcome {
    let files = [("in.yaml".into(), manifests.concat() + &surroundings())];
    let portable = import(&files, &Options { portable: true, ..options.clone() }).unwrap().yaml;
    let ours = manifests.iter().filter(|text| text.contains("apiVersion: v1") || text.contains(r#""apiVersion":"v1""#));
    Outcome::new(import(&files, options).unwrap(), portable, &ours.cloned().collect::<String>())
}

impl Outcome {
    /// `others` are applied with the output.
    #[track_caller]
    fn new(Imported { yaml, notes, .. }: Imported, portable: String, others: &str) -> Self {
        let parsed = parse(&(surroundings() + others + "---\n" + &yaml));
        assert_eq!((&parsed.errors, &parsed.warnings), (&vec![], &vec![]), "{yaml}");
        let changes = parsed.objects.into_iter().map(Change::Put).collect();
        let model = Model::compile(changes, Default::default(), Default::default());
        let (harmless, warnings): (Vec<_>, Vec<_>) = notes.iter().partition(|note| note.impact == Impact::Harmless);
        let texts = |notes: Vec<&Note>| notes.into_iter().map(Note::to_string).collect();
        Self { yaml, portable, notes: texts(warnings), harmless: texts(harmless), model }
    }

    fn report(&self, request: &str, headers: &[&str]) -> Value {
        self.try_report(request, headers).unwrap()
    }

    /// An error if no listener takes the connection.
    fn try_report(&self, request: &str, headers: &[&str]) -> anyhow::Result<Value> {
        let (method, url) = request.split_once(' ').unwrap_or(("GET", request));
        let question = Question {
            method: method.parse().unwrap(),
            headers: headers.iter().map(|line| (*line).to_owned()).collect(),
            source: Some([10, 1, 2, 3].into()),
            gateway: Some("edge".to_owned()).filter(|_| url.split('/').any(|part| part.contains('.'))),
            url: url.to_owned(),
            ..Question::default()
        };
        Ok(serde_json::to_value(explain(&self.model, None, &question)?)?)
    }

    /// A status and any Location; or else the Services, each with its percentage if they share, and any new target.
    fn answer(&self, request: &str, headers: &[&str]) -> String {
        let report = self.report(request, headers);
        let outcome = &report["outcome"];
        if let Some(status) = outcome["status"].as_u64() {
            let location = header(&outcome["headers"], "location");
            return format!("{status} {}", location.unwrap_or_default()).trim_end().to_owned();
        }
        let backends =
            report["steps"].as_array().unwrap().last().unwrap()["winner"]["backends"].as_array().unwrap().iter();
        let mut words: Vec<_> = (backends.filter(|backend| backend["weight"] != 0))
            .map(|backend| {
                let name = backend["backend"].as_str().unwrap().rsplit(' ').next().unwrap();
                let name = name.trim_start_matches("default/").trim_end_matches(":80");
                format!("{name}={:.1}", backend["share"].as_f64().unwrap() * 100.0)
                    .replace("=100.0", "")
                    .replace(".0", "")
            })
            .collect();
        let target = outcome["request"]["target"].as_str().unwrap();
        if request
            .trim_start_matches("https://")
            .trim_start_matches("http://")
            .split_once('/')
            .is_some_and(|(_, rest)| *rest != target[1..])
        {
            words.push(target.to_owned());
        }
        words.join(" ")
    }

    #[track_caller]
    fn routes(&self, cases: &[Case<'_>]) -> &Self {
        for (request, headers, expected) in cases {
            assert_eq!(
                self.answer(request, headers),
                *expected,
                "{request} {headers:?}\n{}{:#?}",
                self.yaml,
                self.notes
            );
        }
        self
    }

    /// Whether a connection to a `tcp://` or `tls://` URL can go to this backend.
    fn connects(&self, url: &str, backend: &str) -> bool {
        self.report(url, &[])["steps"][0]["winner"]["backends"].to_string().contains(backend)
    }

    /// A header of the request that the backend gets.
    fn forwards(&self, request: &str, headers: &[&str], name: &str) -> Option<String> {
        header(&self.report(request, headers)["outcome"]["request"]["headers"], name).map(str::to_owned)
    }

    /// Whether the response lets this origin read it.
    fn allows_origin(&self, request: &str, origin: &str) -> bool {
        let report = self.report(request, &[&format!("origin: {origin}")]);
        header(&report["outcome"]["responseHeaders"], "access-control-allow-origin") == Some(origin)
    }

    /// One of the notes that are no warnings has these parts.
    #[track_caller]
    fn mentions(&self, parts: &[&str]) -> &Self {
        let found = self.harmless.iter().any(|note| parts.iter().all(|part| note.contains(part)));
        assert!(found, "{parts:?} in {:#?}", self.harmless);
        self
    }

    /// There are just these warnings, each known by some parts of its text.
    #[track_caller]
    fn reports(&self, expected: &[&[&str]]) -> &Self {
        for parts in expected {
            let found = self.notes.iter().any(|note| parts.iter().all(|part| note.contains(part)));
            assert!(found, "{parts:?} in {:#?}", self.notes);
        }
        assert_eq!(self.notes.len(), expected.len(), "{:#?}", self.notes);
        self
    }

    #[track_caller]
    fn writes(&self, parts: &[&str]) -> &Self {
        for part in parts {
            assert!(self.yaml.contains(part), "{part:?} in\n{}", self.yaml);
        }
        self
    }

    #[track_caller]
    fn is_plain(&self) -> &Self {
        assert!(!self.portable.contains("ExtendedHTTPRoute"), "{}", self.portable);
        self
    }
}

fn header<'v>(fields: &'v Value, name: &str) -> Option<&'v str> {
    let mut fields = fields.as_array()?.iter();
    fields.find(|field| field["name"].as_str().unwrap().eq_ignore_ascii_case(name))?["value"].as_str()
}
