//! Our CRDs on a real API server: it refuses what the router would, and takes what the router takes.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::world::{NAMESPACE, World};
use crate::workspace;

/// A rule of a route, and a part of the API server's complaint.
const BAD_RULES: &[(&str, &str)] = &[
    ("matches: [{cookie: [{name: a, value: b}]}]", "unknown field"),
    ("matches: [{cookies: [{name: a, type: Glob, value: b}]}]", "Unsupported value"),
    ("matches: [{cookies: [{name: a}]}]", "value: Required"),
    ("matches: [{cookies: [{name: a, value: [b]}]}]", "value: Too many"),
    ("matches: [{cookies: [{name: a, type: List, value: b}]}]", "values: Required"),
    ("matches: [{cookies: [{name: a, type: Present, value: b}]}]", "value\" must not"),
    ("matches: [{cookies: [{name: 'a=b', value: c}]}]", "name in body should match"),
    ("matches: [{queryParams: [{name: a, type: LessThan, value: ten}]}]", "value in body should match"),
    ("matches: [{headers: [{name: 'a b', value: c}]}]", "name in body should match"),
    ("matches: [{sourceCIDRs: [10.0.0.0/33]}]", "sourceCIDRs[0]"),
    ("matches: [{path: {value: shop}}]", "must start with /"),
    ("matches: [{path: {value: /a/../b}}]", "path.value"),
    ("matches: [{method: FETCH}]", "Unsupported value"),
    ("name: twice}, {name: twice", "same name"),
    ("backendRefs: [{name: a}]", "needs a port"),
    ("backendRefs: [{name: a, port: 65536}]", "port"),
    ("backendRefs: [{name: a, port: 80, weight: -1}]", "weight"),
    ("filters: [{type: CORS}]", "go together"),
    ("filters: [{type: CORS, cors: {}}, {type: CORS, cors: {}}]", "once"),
    ("filters: [{type: DirectResponse, directResponse: {statusCode: 100}}]", "statusCode"),
    ("filters: [{type: RateLimit, rateLimit: {requests: 1, per: 1s, by: Header}}]", "name"),
    ("filters: [{type: Fault, fault: {abort: {statusCode: 500, grpcCode: 14}}}]", "oneOf"),
    ("filters: [{type: ExtensionRef}]", "Unsupported value"),
    ("filters: [{type: QueryParamModifier, queryParamModifier: {remove: [a, a]}}]", "Duplicate"),
    ("filters: [{type: RequestRedirect, requestRedirect: {statusCode: 200}}]", "Unsupported value"),
    ("filters: [{type: RequestRedirect, requestRedirect: {}}], backendRefs: [{name: a, port: 80}]", "redirects"),
    ("filters: [{type: URLRewrite, urlRewrite: {path: {type: ReplaceFullPath}}}]", "one field"),
    (
        "matches: [{path: {type: Exact, value: /a}}], \
         filters: [{type: URLRewrite, urlRewrite: {path: {type: ReplacePrefixMatch, replacePrefixMatch: /}}}]",
        "match by PathPrefix",
    ),
    (
        "filters: [{type: RequestMirror, requestMirror: {backendRef: {name: a, port: 80}, fraction: {numerator: 101}}}]",
        "numerator",
    ),
    ("backendRefs: [{name: a, port: 80}], lanes: {from: []}", "at least 1"),
    ("backendRefs: [{name: a, port: 80}], lanes: {from: [{cookie: a, header: b}]}", "at most 1"),
    ("timeouts: {request: 1 minute}", "request in body should match"),
    ("timeouts: {request: 1s, backendRequest: 2s}", "longer than request"),
    ("sessionPersistence: {cookie: {lifetimeType: Permanent}}", "needs absoluteTimeout"),
    ("sessionPersistence: {type: Cookie, header: {name: a}}", "for type Header"),
];

/// The settings of a policy, and a part of the API server's complaint.
const BAD_POLICIES: &[(&str, &str)] = &[
    ("", "affinity or both"),
    ("persistence: {mode: Prefix}", "needs the name"),
    ("persistence: {idleTimeout: 0s}", "longer than zero"),
    ("persistence: {type: Header, cookie: {}}", "for type Cookie"),
    ("persistence: {cookie: {lifetimeType: Permanent}}", "needs absoluteTimeout"),
    ("persistence: {cookie: {sameSite: None, secure: false}}", "without Secure"),
    ("affinity: {by: Path, maxLoad: 0.5}", "maxLoad"),
    ("affinity: {by: Header}", "needs one"),
    ("affinity: {by: SourceIP, name: a}", "takes no name"),
];

fn object(kind: &str, spec: &str) -> String {
    format!("apiVersion: nodeway.dev/v1alpha1\nkind: {kind}\nmetadata: {{name: bad}}\nspec: {{{spec}}}\n")
}

fn dry_run(world: &World, manifests: &str) -> Result<String> {
    world.cluster.kubectl_with(&["--namespace", NAMESPACE, "create", "--dry-run=server", "--filename=-"], manifests)
}

pub fn a_bad_route_or_policy_is_refused_at_apply(world: &World) -> Result<()> {
    let routes =
        BAD_RULES.iter().map(|(rule, why)| (object("ExtendedHTTPRoute", &format!("rules: [{{{rule}}}]")), why));
    let target = "targetRefs: [{kind: Service, name: web}]";
    let policies = BAD_POLICIES.iter().map(|(spec, why)| (object("SessionPolicy", &format!("{target}, {spec}")), why));
    let (router, file) = (workspace::router()?, tempfile::NamedTempFile::with_suffix(".yaml")?);
    for (object, why) in routes.chain(policies) {
        let complaint = dry_run(world, &object).err().with_context(|| format!("the API server takes\n{object}"))?;
        ensure!(complaint.to_string().contains(why), "expected {why:?} for\n{object}and got: {complaint}");

        fs::write(&file, &object)?;
        let checked = Command::new(&router).arg("check").arg(file.path()).output()?;
        ensure!(checked.status.code() == Some(1), "only the API server refuses\n{object}");
    }
    Ok(())
}

/// kubectl validates strictly, so a field that the CRD would prune fails too.
pub fn what_earlier_releases_stored_is_taken_whole(world: &World) -> Result<()> {
    let stored = workspace::root().join("tests/stored/v1alpha1.yaml");
    dry_run(world, &fs::read_to_string(stored)?).map(drop)
}
