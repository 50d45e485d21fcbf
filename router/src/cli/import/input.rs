//! The objects to import, and the Services and Gateways that came with them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::Value;

use super::field::{Field, Manifest};
use super::plan::Backend;
use super::{Impact, Note};
use crate::config::files;
use crate::config::resources::{Document, Kind, Object, ObjectKey, Resource, Service, ServiceType, read_documents};

pub const ISTIO: &str = "networking.istio.io";

/// The groups and kinds that are converted.
const IMPORTED: [(&str, &str); 9] = [
    ("networking.k8s.io", "Ingress"),
    ("extensions", "Ingress"),
    ("k8s.nginx.org", "VirtualServer"),
    ("k8s.nginx.org", "VirtualServerRoute"),
    ("projectcontour.io", "HTTPProxy"),
    ("apisix.apache.org", "ApisixRoute"),
    (ISTIO, "VirtualService"),
    (ISTIO, "DestinationRule"),
    (ISTIO, "Gateway"),
];

/// Other kinds in these groups also affect routing, so skipping them is reported.
const ROUTER_GROUPS: [&str; 7] =
    ["nginx.org", "projectcontour.io", "apisix.apache.org", "traefik", "istio.io", "konghq.com", "route.openshift.io"];

/// Annotations that deployment tools add. They do not affect routing, and are not reported.
const TOOL_ANNOTATIONS: [&str; 11] = [
    "description",
    "change-cause",
    "prometheus.io/",
    "kapp.k14s.io/",
    "meta.helm.sh/",
    "kubectl.kubernetes.io/",
    "helm.sh/",
    "argoproj.io/",
    "fluxcd.io/",
    "cattle.io/",
    "config.kubernetes.io/",
];

/// Words in the annotations that routers and their certificates depend on. Any other is for another program.
const ROUTER_ANNOTATIONS: [&str; 19] = [
    "ingress",
    "nginx",
    "konghq",
    "haproxy",
    "traefik",
    "apisix",
    "contour",
    "istio.io",
    "gke.io",
    "cloud.google.com",
    "zalando",
    "higress",
    "/elb",
    "cilium",
    "openshift",
    "ngrok",
    "cert-manager",
    "certmanager",
    "tls-acme",
];

#[derive(Default)]
pub struct Input<'a> {
    /// Oldest first, which is how the products settle conflicts.
    pub manifests: Vec<Manifest<'a>>,
    /// Each with its `spec`, which has more than the router keeps.
    services: BTreeMap<ObjectKey, (Arc<Resource<Service>>, Value)>,
    pub gateways: BTreeSet<ObjectKey>,
    skipped: Vec<Note>,
    /// The vendors that have an access control for all of their routes, by the end of their API groups.
    guarded_vendors: Vec<&'static str>,
}

impl<'a> Input<'a> {
    pub fn read(files: &'a [(PathBuf, String)]) -> Result<Self, files::Error> {
        let mut input = Self::default();
        for (path, text) in files {
            let file: Arc<Path> = path.as_path().into();
            read_documents(text, &file, |document| input.add(&file, document))
                .map_err(|cause| files::Error::Syntax { path: path.clone(), cause })?;
        }
        input.manifests.sort_by_cached_key(|manifest| {
            let created = manifest.json.pointer("/metadata/creationTimestamp").and_then(Value::as_str);
            created.and_then(|text| text.parse().ok()).unwrap_or(jiff::Timestamp::MAX)
        });
        Ok(input)
    }

    fn add(&mut self, file: &Arc<Path>, document: Document<'a>) {
        if let Some(object) = document.object {
            let key = object.key().clone();
            if let Object::Service(service) = object {
                self.services.insert(key, (service, document.node.to_json()["spec"].take()));
            } else if key.kind == Kind::Gateway {
                self.gateways.insert(key);
            }
            return;
        }
        let line = document.node.line_of("").unwrap_or(1);
        let manifest = Manifest::new(file.clone(), document.node);
        let version = manifest.json["apiVersion"].as_str().unwrap_or_default();
        let group = manifest.group();
        let mut skip = |impact, text| self.skipped.push(Note { file: file.clone(), line, impact, text });
        if manifest.kind.is_empty() {
            skip(Impact::Difference, "this document has no kind, and is skipped".to_owned());
        } else if !IMPORTED.contains(&(group, manifest.kind.as_str())) {
            if let Some(advice) = misspelling(group, &manifest.kind) {
                skip(Impact::Difference, format!("{manifest}: not imported: {advice}"));
            } else if group == ISTIO && manifest.kind == "ServiceEntry" && only_names_hosts(&manifest.json["spec"]) {
                let text = format!("{manifest}: needs nothing, as pods reach these hosts without the router");
                skip(Impact::Harmless, text);
            } else if ROUTER_GROUPS.iter().any(|known| group.contains(known)) {
                let vendor = match &*manifest.kind {
                    "ApisixGlobalRule" => Some("apisix.apache.org"),
                    "AuthorizationPolicy" | "RequestAuthentication" => Some("istio.io"),
                    _ => None,
                };
                self.guarded_vendors.extend(vendor);
                let impact = match vendor {
                    Some(_) => Impact::AccessControl,
                    None if manifest.kind == "Telemetry" => Impact::Harmless,
                    None => Impact::Difference,
                };
                skip(impact, format!("{manifest}: not imported: this kind of {version:?} is not read"));
            }
        } else if manifest.name.is_empty() {
            skip(Impact::Difference, format!("{}: metadata.name: not imported: it has no name", manifest.kind));
        } else if let Some(earlier) = self.manifests.iter_mut().find(|earlier| earlier.is(&manifest)) {
            if earlier.json != manifest.json {
                skip(Impact::Difference, format!("{manifest}: replaces an earlier object of the same name"));
            }
            *earlier = manifest;
        } else {
            self.manifests.push(manifest);
        }
    }

    pub fn all(&'a self, kind: &'static str) -> impl Iterator<Item = &'a Manifest<'a>> {
        self.manifests.iter().filter(move |manifest| manifest.kind == kind)
    }

    pub fn find(&'a self, kind: &'static str, namespace: &str, name: &str) -> Option<&'a Manifest<'a>> {
        self.all(kind).find(|manifest| manifest.namespace == namespace && manifest.name == name)
    }

    pub fn service(&self, namespace: &str, name: &str) -> Option<(&Service, &Value)> {
        let (service, spec) = self.services.get(&ObjectKey::new(Kind::Service, namespace, name))?;
        Some((&service.spec, spec))
    }

    /// Whether an object that is not read guards all routes of this one's vendor.
    pub fn guards_all_of(&self, manifest: &Manifest<'_>) -> bool {
        self.guarded_vendors.iter().any(|vendor| manifest.group().ends_with(vendor))
    }

    /// Warns of a Service that no route can lead to.
    pub fn check_service(&self, namespace: &str, name: &str, origin: &Field<'_>) {
        if self.service(namespace, name).is_some_and(|(service, _)| service.r#type == ServiceType::ExternalName) {
            origin.warn(format!(
                "Service {namespace}/{name} is of type ExternalName, so this backend will answer 500; \
                 give it an EndpointSlice instead"
            ));
        }
    }

    /// The Service that `name` gives, at the port that `port` gives by number or by name. Reports why not.
    pub fn backend(&self, name: &Field<'a>, port: &Field<'a>) -> Option<Backend> {
        let Some((namespace, service)) = name.reference() else {
            name.warn("names no Service, so this backend is left out");
            return None;
        };
        let number = port.parse().filter(|number| *number != 0).or_else(|| {
            let (found, _) = self.service(namespace, service)?;
            let wanted = port.text()?;
            found.ports.iter().find(|known| &*known.name == wanted).map(|known| known.number)
        });
        if number.is_none() {
            port.report_dropped(format!(
                "found no port {:?} of Service {namespace}/{service}, so this backend is left out; \
                 add the Service to the input, or give the port's number",
                port.peek().unwrap_or_default()
            ));
        }
        self.check_service(namespace, service, name);
        Some(Backend::new(namespace, service, number?))
    }

    /// Reports every field that nothing used.
    pub fn report_unused(&'a self) {
        self.report_mixed_classes();
        for manifest in self.manifests.iter().filter(|manifest| !manifest.is_rejected()) {
            let mut annotations = manifest.annotations().entries();
            annotations.retain(|(key, _)| !TOOL_ANNOTATIONS.iter().any(|tool| key.contains(tool)));
            for (key, field) in &annotations {
                let may_be_read = if manifest.group() == ISTIO { key.contains("istio.io") } else { is_for_router(key) };
                if field.impact() == Impact::Difference && !may_be_read {
                    field.note_if_unused("is for another program than the router, and is not copied to the routes");
                }
            }
            let keys = manifest.json.as_object().into_iter().flat_map(|fields| fields.keys());
            let misplaced =
                keys.filter(|key| !["apiVersion", "kind", "metadata", "spec", "status"].contains(&key.as_str()));
            let fields = annotations.into_iter().chain(manifest.get("spec").entries()).map(|(_, field)| field);
            for field in fields.chain(misplaced.map(|key| manifest.get(key))).flat_map(|field| field.unused()) {
                field.report(field.impact(), "not carried over");
            }
        }
    }

    pub fn notes(&self) -> impl Iterator<Item = Note> {
        self.manifests.iter().flat_map(Manifest::take_notes).chain(self.skipped.iter().cloned())
    }

    /// Warns if the input mixes ingress classes, because classes often separate internal hosts from public ones.
    fn report_mixed_classes(&'a self) {
        let mut first = None;
        for manifest in &self.manifests {
            let annotation = |key| manifest.annotations().get(key);
            let fields = [
                manifest.get("spec").get("ingressClassName"),
                annotation("kubernetes.io/ingress.class"),
                annotation("projectcontour.io/ingress.class"),
            ];
            let classes: Vec<_> = fields.iter().filter_map(|field| Some((field, field.text()?))).collect();
            let Some(&(field, class)) = classes.first() else { continue };
            let other = *first.get_or_insert(class);
            if other != class {
                let message = format!(
                    "the classes {class:?} and {other:?} now share a Gateway; if one was private, import each separately"
                );
                field.report(Impact::Exposure, message);
            }
        }
    }
}

/// Whether a ServiceEntry only tells Istio of outside hosts, and sends their requests nowhere else than DNS does.
fn only_names_hosts(spec: &Value) -> bool {
    let keeps_port = |port: &Value| port["targetPort"].is_null() || port["targetPort"] == port["number"];
    ["addresses", "endpoints", "workloadSelector"].iter().all(|field| spec[field].is_null())
        && spec["location"] != "MESH_INTERNAL"
        && spec["ports"].as_array().into_iter().flatten().all(keeps_port)
}

pub fn is_for_router(annotation: &str) -> bool {
    ROUTER_ANNOTATIONS.iter().any(|word| annotation.contains(word))
}

/// What to mend, if a kind or its group is nearly one that is imported.
fn misspelling(group: &str, kind: &str) -> Option<String> {
    let is_near = |known: &str| strsim::damerau_levenshtein(&known.to_lowercase(), &kind.to_lowercase()) <= 2;
    if let Some((_, known)) = IMPORTED.iter().find(|(of, known)| *of == group && is_near(known)) {
        return Some(format!("there is no such kind; did you mean {known}?"));
    }
    // Several products have a Gateway.
    let (of, known) = IMPORTED.iter().find(|(_, known)| *known != "Gateway" && known.eq_ignore_ascii_case(kind))?;
    Some(format!("its apiVersion is of the group {group:?}; did you mean {known} of {of}?"))
}
