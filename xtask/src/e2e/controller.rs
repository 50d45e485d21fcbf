//! Who may do what, and the controller's failover.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::disruption::under_load;
use super::operating::await_condition;
use super::world::{self, ADMIN_PORT, NAMESPACE, World};
use crate::cluster::{install, wait};

pub fn account(namespace: &str, name: &str) -> String {
    format!("system:serviceaccount:{namespace}:{name}")
}

/// Whether a user has a right. `kubectl auth can-i` fails for "no".
pub fn can(world: &World, user: &str, right: &[&str]) -> Result<bool> {
    let answer = world.cluster.tool("kubectl")?.args(["auth", "can-i", "--as", user]).args(right).output()?;
    let text = String::from_utf8_lossy(&answer.stdout);
    ensure!(text.starts_with("yes") || text.starts_with("no"), "{}", String::from_utf8_lossy(&answer.stderr));
    Ok(text.starts_with("yes"))
}

pub fn the_nodes_token_is_refused_every_write_and_every_foreign_secret(world: &World) -> Result<()> {
    let name =
        world.system(&["get", "daemonset/nodeway", "--output=jsonpath={.spec.template.spec.serviceAccountName}"])?;
    let as_node = format!("--as={}", account(install::NAMESPACE, &name));
    // The API server lists every rule that applies, so this covers the kinds that no attempt below names.
    for namespace in [install::NAMESPACE, NAMESPACE, "kube-system"] {
        let kind = "SelfSubjectRulesReview";
        let review = json!({"apiVersion": "authorization.k8s.io/v1", "kind": kind, "spec": {"namespace": namespace}});
        let create = ["create", &as_node, "--validate=false", "--filename=-", "--output=json"];
        let review: Value = serde_json::from_str(&world.cluster.kubectl_with(&create, &review.to_string())?)?;
        let rules: Vec<Rule> = serde_json::from_value(review["status"]["resourceRules"].clone())?;
        ensure!(rules.iter().any(|rule| rule.resources.iter().any(|it| it == "httproutes")), "it reads no route");
        // Every user may ask who they are and what they may do.
        for rule in rules.iter().filter(|rule| !rule.resources.iter().all(|it| it.starts_with("selfsubject"))) {
            ensure!(rule.verbs.iter().all(|verb| ["get", "list", "watch"].contains(&&**verb)), "it has {rule:?}");
            let secrets = rule.resources.iter().any(|it| it == "secrets" || it == "*");
            ensure!(!secrets || namespace == install::NAMESPACE, "in {namespace} it has {rule:?}");
        }
    }
    let (theirs, ours) = (format!("--namespace={NAMESPACE}"), format!("--namespace={}", install::NAMESPACE));
    let edge = format!("/api/v1/namespaces/{NAMESPACE}/services/edge-nodeway");
    for attempt in [
        &["get", "secret/edge", &theirs][..],
        &["get", "secrets", "--all-namespaces", "--field-selector=type=kubernetes.io/tls"],
        &["create", "secret", "generic", "new", &ours],
        &["patch", "secret/nodeway-session-keys", "--patch={}", &ours],
        &["create", "service", "clusterip", "new", "--tcp=80", &theirs],
        &["delete", "--raw", &edge],
    ] {
        let refusal = world.cluster.kubectl(&[attempt, &[&as_node]].concat()).err().map(|error| error.to_string());
        ensure!(refusal.as_ref().is_some_and(|it| it.contains("is forbidden")), "kubectl {attempt:?}: {refusal:?}");
    }
    world.await_connected()?;
    // With `enforce`, a dry run warns of each pod that the level would refuse.
    let mut label = world.cluster.tool("kubectl")?;
    label.args(["label", "namespace", install::NAMESPACE, "pod-security.kubernetes.io/enforce=restricted"]);
    let warnings = String::from_utf8(label.args(["--overwrite", "--dry-run=server"]).output()?.stderr)?;
    ensure!(warnings.contains("host namespaces"), "not even the routers were refused: {warnings}");
    ensure!(!warnings.contains("nodeway-controller"), "the controller is not restricted: {warnings}");
    Ok(())
}

#[derive(Debug, serde::Deserialize)]
struct Rule {
    verbs: Vec<String>,
    #[serde(default)]
    resources: Vec<String>,
}

/// Its right to patch pods would otherwise make it root on every node.
pub fn the_controller_may_neither_change_nor_delete_a_router(world: &World) -> Result<()> {
    let router = world.settled_routers()?.into_iter().next().context("there is no router")?;
    let user = format!("--as={}", account(install::NAMESPACE, "nodeway-controller"));
    // kubectl reads an object before it patches it, and the controller's own roles do not allow `get`.
    let as_controller = [&user, "--as-group=system:masters", "--dry-run=server"];
    let pod = format!("pod/{}", router.name);
    world.system(&[&["annotate", &pod, "new=value"][..], &as_controller].concat())?;
    for attempt in [
        &["set", "image", &pod, "nodeway=other"][..],
        &["label", &pod, "new=value"],
        &["patch", &pod, "--type=merge", r#"--patch={"metadata":{"ownerReferences":null}}"#],
        &["delete", &pod],
    ] {
        let refusal = world.system(&[attempt, &as_controller].concat()).err().map(|error| error.to_string());
        let is_refused =
            refusal.as_ref().is_some_and(|it| it.contains("ValidatingAdmissionPolicy 'nodeway-controller'"));
        ensure!(is_refused, "kubectl {attempt:?}: {refusal:?}");
    }
    Ok(())
}

pub fn the_standard_roles_include_our_kinds(world: &World) -> Result<()> {
    for (role, may_write) in [("view", false), ("edit", true), ("admin", true)] {
        let binding = json!({
            "apiVersion": "rbac.authorization.k8s.io/v1",
            "kind": "RoleBinding",
            "metadata": {"name": role, "namespace": NAMESPACE},
            "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "ClusterRole", "name": role},
            "subjects": [{"kind": "User", "name": role}],
        });
        world.cluster.apply(&binding.to_string())?;
        let may = |right: &[&str]| can(world, role, &[right, &["--namespace", NAMESPACE]].concat());
        wait::until(&format!("{role} to list our kinds"), wait::PATIENCE, || {
            may(&["list", "sessionpolicies"])?.then_some(()).context("it may not")
        })?;
        ensure!(may(&["create", "extendedhttproutes"])? == may_write, "{role} is wrong about writing routes");
        ensure!(!may(&["patch", "extendedhttproutes", "--subresource=status"])?, "{role} may write statuses");
    }
    Ok(())
}

pub fn a_killed_leader_is_replaced_and_fails_no_request(world: &World) -> Result<()> {
    let (before, controllers) = (world.leader()?, world.controllers()?);
    let leader = controllers.iter().find(|pod| pod.name == before).context("no controller holds the Lease")?;
    let host_of = |node: &str| world.hosts.iter().find(|host| host.pod.node == node).context("a node has no host");
    under_load(world, "https", || {
        host_of(&leader.node)?.kill(&leader.container)?;
        // A restarted container has the same name in the Lease, and would take it back.
        world.system(&["delete", "pod", &leader.name, "--force"])?;
        world.cluster.apply(&world::route("restart", json!({"name": "canary", "port": 81})))?;
        await_condition(world, "httproute/restart", "/parents/0", ("ResolvedRefs", "False", "BackendNotFound"))
    })?;
    world.cluster.await_rollout(install::NAMESPACE, install::CONTROLLER)?;
    let after = world.leader()?;
    ensure!(after != before, "{before} still holds the Lease");
    let log = world.system(&["logs", &after])?;
    ensure!(log.contains("now writes statuses") && !log.contains("this router"), "{after} logs:\n{log}");
    for controller in world.controllers()? {
        let page = host_of(&controller.node)?.read(&world::url(&controller.address, ADMIN_PORT, "/metrics")?)?;
        let leads = format!("nodeway_kubernetes_leader {}", u8::from(controller.name == after));
        for sample in
            [&leads, "nodeway_kubernetes_connected 1", "nodeway_kubernetes_writes_total{outcome=\"failed\"} 0"]
        {
            ensure!(page.lines().any(|line| line == sample), "{} lacks {sample}:\n{page}", controller.name);
        }
    }
    Ok(())
}

/// An uninstall can take the controller's rights at any moment, and only an owner gets the Lease deleted then.
pub fn the_lease_has_its_owner_from_the_start(world: &World) -> Result<()> {
    world.system(&["delete", "lease/nodeway"])?;
    let read_owners =
        || world.system(&["get", "lease/nodeway", "--output=jsonpath={.metadata.ownerReferences[*].name}"]);
    let owners = wait::until("a new Lease", wait::PATIENCE, read_owners)?;
    ensure!(owners.trim() == "nodeway-controller", "its owners are {owners:?}");
    Ok(())
}
