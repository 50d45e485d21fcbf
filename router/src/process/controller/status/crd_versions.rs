//! The condition `SupportedVersion` of a GatewayClass, which compares the installed CRDs with what Nodeway supports.

use std::collections::BTreeSet;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::ResourceExt;
use kube::core::PartialObjectMeta;

use crate::config::compile::{Condition, ConditionType, Reason};
use crate::config::resources::{EXPERIMENTAL_GROUP, GATEWAY_GROUP};
use crate::kubernetes::api::{Collection, RawObject};

const BUNDLE_VERSION: &str = "gateway.networking.k8s.io/bundle-version";
const SUPPORTED: [&str; 2] = ["v1.6", "v1.7"];

pub fn definitions() -> Collection {
    Collection::of_type::<CustomResourceDefinition>().metadata_only()
}

/// The release of one of Gateway API's CRDs. `None` for any other CRD.
pub fn read(raw: &RawObject) -> Option<String> {
    let crd: PartialObjectMeta<CustomResourceDefinition> = raw.typed()?;
    let (_, group) = crd.metadata.name.as_ref()?.split_once('.')?;
    let version = crd.annotations().get(BUNDLE_VERSION).map_or("", String::as_str);
    [GATEWAY_GROUP, EXPERIMENTAL_GROUP].contains(&group).then(|| version.chars().take(32).collect())
}

/// The lowest minor version among the releases, or 0 if one of them has none.
pub fn lowest_minor<'a>(versions: impl IntoIterator<Item = &'a str>) -> u32 {
    let minor = |version: &str| version.strip_prefix("v1.")?.split('.').next()?.parse().ok();
    versions.into_iter().map(minor).min().flatten().unwrap_or(0)
}

/// Another release is served as far as it is understood, so the class stays accepted.
pub fn condition<'a>(versions: impl IntoIterator<Item = &'a str>, observed_generation: i64) -> Condition {
    let found: BTreeSet<_> = versions.into_iter().map(|it| if it.is_empty() { "no version" } else { it }).collect();
    let is_supported = |version: &&str| SUPPORTED.iter().any(|minor| version.starts_with(&format!("{minor}.")));
    let status = found.iter().all(is_supported);
    let found = Vec::from_iter(found).join(", ");
    let supported = SUPPORTED.join(" and ");
    Condition {
        r#type: ConditionType::SupportedVersion,
        status,
        reason: if status { Reason::SupportedVersion } else { Reason::UnsupportedVersion },
        message: format!("the installed CRDs have {found}; Nodeway supports {supported}"),
        observed_generation,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::kubernetes::api::tests::raw;

    #[test]
    fn the_oldest_crd_decides_the_names_of_features() {
        let cases = [&["v1.7.0", "v1.10.1"][..], &["v1.7.0", "v1.6.3"], &["v1.7.0", ""], &[]];
        assert_eq!(cases.map(|versions| lowest_minor(versions.iter().copied())), [7, 6, 0, 0]);
    }

    #[test]
    fn every_crd_of_gateway_api_must_have_a_supported_version() {
        for (name, version, supported) in [
            ("gateways.gateway.networking.k8s.io", Some("v1.7.0"), true),
            ("gateways.networking.istio.io", None, true),
            ("gateways.gateway.networking.k8s.io", None, false),
            ("gateways.gateway.networking.k8s.io", Some("v1.60.0"), false),
            ("xbackends.gateway.networking.x-k8s.io", Some("v1.5.1"), false),
        ] {
            let annotations = version.map(|version| json!({BUNDLE_VERSION: version}));
            let other = read(&raw(json!({"metadata": {"name": name, "annotations": annotations}})));
            let condition = condition(["v1.6.3"].into_iter().chain(other.as_deref()), 1);
            assert_eq!(condition.status, supported, "{name} {version:?}");
        }
    }
}
