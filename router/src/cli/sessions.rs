//! `nodeway sessions`.

use serde_json::json;

use super::output::{Format, print, table, warn};
use super::routers::Routers;
use crate::process::admin::sessions::{PodCount, SessionCounts, merge};

pub const EXAMPLES: &str = "\
Examples:
  nodeway sessions
  nodeway sessions --admin 127.0.0.1:9902 --json";

/// A user whom several routers have seen counts once.
pub async fn show(routers: &Routers, format: Format) -> anyhow::Result<()> {
    let answers = routers.read::<SessionCounts>("/sessions").await?;
    let has_new_router = answers.answered.iter().any(|(_, counts)| !counts.is_complete);
    let is_complete = answers.unanswered.is_empty() && !has_new_router;
    let namespace = routers.namespace();
    let is_shown = |pod: &PodCount| namespace.is_none_or(|shown| pod.backend.split('/').next() == Some(shown));
    let pods = merge(answers.answered.into_iter().flat_map(|(_, counts)| counts.pods).filter(is_shown));
    if format.json {
        let entry = |pod: &PodCount| json!({"backend": pod.backend, "pod": pod.pod, "state": pod.state, "sessions": pod.sessions.count()});
        let pods: Vec<_> = pods.iter().map(entry).collect();
        return print(format!("{:#}\n", json!({"isComplete": is_complete, "pods": pods})));
    }
    if pods.is_empty() {
        let within = namespace.map(|name| format!(" in namespace {name}")).unwrap_or_default();
        return print(format!("No backend{within} has pods and session persistence.\n"));
    }
    if has_new_router {
        warn("a router started less than an idle timeout ago, so users who have not returned are missing");
    }
    let row = |pod: PodCount| [pod.backend, pod.pod, pod.state.to_string(), pod.sessions.count().to_string()];
    let mut out = String::new();
    table(&mut out, ["BACKEND", "POD", "STATE", "SESSIONS"], pods.into_iter().map(row));
    print(out.trim_start())
}
