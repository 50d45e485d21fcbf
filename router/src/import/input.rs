//! The objects to import, and the Services and Gateways that came with them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::Value;

use super::field::{Field, Manifest};
use super::plan::Backend;
use super::{Impact, Note};
use crate::resources::text::sections;
use crate::resources::{Document, Kind, Object, ObjectKey, read_documents};
use crate::source::files;

/// The groups and kinds that are converted.
const IMPORTED: [(&str, &str); 6] = [
    ("networking.k8s.io", "Ingress"),
    ("extensions", "Ingress"),
    ("k8s.nginx.org", "VirtualServer"),
    ("k8s.nginx.org", "VirtualServerRoute"),
    ("projectcontour.io", "HTTPProxy"),
    ("apisix.apache.org", "ApisixRoute"),
];

/// Other kinds in these groups also affect routing, so skipping them is reported.
const ROUTER_GROUPS: [&str; 7] =
    ["nginx.org", "projectcontour.io", "apisix.apache.org", "traefik", "istio.io", "konghq.com", "route.openshift.io"];

/// Annotations that deployment tools add. They do not affect routing, and are not reported.
const TOOL_ANNOTATIONS: [&str; 6] =
    ["kubectl.kubernetes.io/", "helm.sh/", "argoproj.io/", "fluxcd.io/", "cattle.io/", "config.kubernetes.io/"];

pub struct Input<'a> {
    /// Oldest first, which is how the products settle conflicts.
    manifests: Vec<Manifest<'a>>,
    ours: BTreeMap<ObjectKey, Object>,
    skipped: Vec<Note>,
}

impl<'a> Input<'a> {
    pub fn read(files: &'a [(PathBuf, String)]) -> Result<Self, files::Error> {
        let mut input = Self { manifests: Vec::new(), ours: BTreeMap::new(), skipped: Vec::new() };
        for (path, text) in files {
            let file: Arc<Path> = path.as_path().into();
            for section in sections(text) {
                read_documents(section, &file, |document| input.add(&file, document))
                    .map_err(|cause| files::Error::Syntax { path: path.clone(), cause })?;
            }
        }
        input.manifests.sort_by_cached_key(|manifest| {
            let created = manifest.json.pointer("/metadata/creationTimestamp").and_then(Value::as_str);
            created.and_then(|text| text.parse().ok()).unwrap_or(jiff::Timestamp::MAX)
        });
        Ok(input)
    }

    fn add(&mut self, file: &Arc<Path>, document: Document<'a>) {
        if let Some(object) = document.object {
            self.ours.insert(object.key().clone(), object);
            return;
        }
        let line = document.node.line_of("").unwrap_or(1);
        let manifest = Manifest::new(file.clone(), document.node);
        let version = manifest.json["apiVersion"].as_str().unwrap_or_default();
        let group = version.split('/').next().unwrap_or_default();
        let mut skip = |impact, text| self.skipped.push(Note { file: file.clone(), line, impact, text });
        if manifest.kind.is_empty() {
            skip(Impact::Difference, "this document has no kind, and is skipped".to_owned());
        } else if !IMPORTED.contains(&(group, manifest.kind.as_str())) {
            let routes = ROUTER_GROUPS.iter().any(|known| group.contains(known));
            if routes || IMPORTED.iter().any(|(_, kind)| kind.eq_ignore_ascii_case(&manifest.kind)) {
                let applies_globally = matches!(&*manifest.kind, "ApisixGlobalRule" | "AuthorizationPolicy");
                let impact = if applies_globally { Impact::AccessControl } else { Impact::Difference };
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

    pub fn is_empty(&self) -> bool {
        self.manifests.is_empty()
    }

    pub fn all(&'a self, kind: &'static str) -> impl Iterator<Item = &'a Manifest<'a>> {
        self.manifests.iter().filter(move |manifest| manifest.kind == kind)
    }

    pub fn find(&'a self, kind: &'static str, namespace: &str, name: &str) -> Option<&'a Manifest<'a>> {
        self.all(kind).find(|manifest| manifest.namespace == namespace && manifest.name == name)
    }

    pub fn gateways(&self) -> impl Iterator<Item = &ObjectKey> {
        self.ours.keys().filter(|key| key.kind == Kind::Gateway)
    }

    /// The Service that `name` gives, at the port that `port` gives by number or by name. Reports why not.
    pub fn backend(&self, name: &Field<'a>, port: &Field<'a>) -> Option<Backend> {
        let Some(text) = name.text() else {
            name.note("names no Service, so this backend is left out");
            return None;
        };
        let (namespace, service) = text.split_once('/').unwrap_or((&name.manifest.namespace, text));
        let number = port.parse().filter(|number| *number != 0).or_else(|| {
            let Object::Service(found) = self.ours.get(&ObjectKey::new(Kind::Service, namespace, service))? else {
                return None;
            };
            let wanted = port.text()?;
            found.spec.ports.iter().find(|known| &*known.name == wanted).map(|known| known.number)
        });
        if number.is_none() {
            port.report_dropped(format!(
                "found no port {:?} of Service {namespace}/{service}, so this backend is left out; \
                 add the Service to the input, or give the port's number",
                port.peek().unwrap_or_default()
            ));
        }
        let (namespace, name) = (namespace.to_owned(), service.to_owned());
        Some(Backend { namespace, name, port: number?, weight: None, filters: Vec::new() })
    }

    /// All that was reported, and every field that nothing used.
    pub fn notes(&'a self) -> BTreeSet<Note> {
        self.report_mixed_classes();
        for manifest in &self.manifests {
            if manifest.is_rejected() {
                continue;
            }
            let annotations = manifest.annotations().entries().into_iter();
            let annotations = annotations.filter(|(key, _)| !TOOL_ANNOTATIONS.iter().any(|tool| key.contains(tool)));
            let fields = annotations.chain(manifest.get("spec").entries());
            for field in fields.flat_map(|(_, field)| field.unused()) {
                match field.impact() {
                    Impact::Difference => field.note("not carried over"),
                    impact => field.report(impact, "not carried over; requests that it refused will be let through"),
                }
            }
        }
        self.manifests.iter().flat_map(Manifest::take_notes).chain(self.skipped.iter().cloned()).collect()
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
                field.report(Impact::AccessControl, message);
            }
        }
    }
}
