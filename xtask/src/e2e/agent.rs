//! Orders to a pod that runs `probe agent`, and its answers. The other half is in `xtask/tools/probe`.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::world::{NAMESPACE, Pod};
use crate::cluster::{Cluster, wait};

pub struct Agent<'a> {
    pub cluster: &'a Cluster,
    pub pod: Pod,
}

#[derive(Debug, Deserialize)]
pub struct Reply {
    pub app: String,
    pub pod: String,
    pub caller: String,
    pub error: String,
    pub routed: bool,
    /// The `name=value` that the answer sets, if any.
    pub cookie: String,
    /// The name in the server's certificate.
    pub certificate: String,
}

#[derive(Debug, Deserialize)]
pub struct Tally {
    sent: usize,
    bypassed: usize,
    pub failed: usize,
    pub errors: Vec<String>,
    pods: BTreeMap<String, usize>,
}

/// A node's datapath, as the kernel tells it.
#[derive(Debug, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Node {
    pub has_bpffs: bool,
    /// The inode of each path.
    pub pins: BTreeMap<String, u64>,
    pub attached: usize,
}

impl Agent<'_> {
    pub fn ask<T: DeserializeOwned>(&self, order: &Value) -> Result<T> {
        let exec = ["--namespace", NAMESPACE, "exec", &self.pod.name, "--", "probe", "ask", &order.to_string()];
        Ok(serde_json::from_str(&self.cluster.kubectl(&exec)?)?)
    }

    /// Sends requests, each on a new connection. All must succeed.
    pub fn send(&self, url: &str, cookie: &str, count: usize) -> Result<Vec<Reply>> {
        let replies: Vec<Reply> = self.ask(&json!({"do": "send", "url": url, "cookie": cookie, "count": count}))?;
        ensure!(replies.len() == count, "{} replies to {count} requests", replies.len());
        for reply in &replies {
            ensure!(reply.error.is_empty(), "from {}: {}", self.pod.node, reply.error);
        }
        Ok(replies)
    }

    /// As [`Agent::send`], and all must pass through the router.
    pub fn routed(&self, url: &str, cookie: &str, count: usize) -> Result<Vec<Reply>> {
        let replies = self.send(url, cookie, count)?;
        ensure!(replies.iter().all(|reply| reply.routed), "from {}, {url} bypassed the router", self.pod.node);
        Ok(replies)
    }

    pub fn await_routed(&self, url: &str) -> Result<()> {
        wait::until(&format!("{url} to be routed"), wait::PATIENCE, || self.routed(url, "", 3)).map(drop)
    }

    /// The body of a page.
    pub fn read(&self, url: &str) -> Result<String> {
        self.ask(&json!({"do": "read", "url": url}))
    }

    pub fn start_load(&self, url: &str, cookie: &str) -> Result<()> {
        self.ask(&json!({"do": "start", "url": url, "cookie": cookie}))
    }

    pub fn stop_load(&self) -> Result<Tally> {
        self.ask(&json!({"do": "stop"}))
    }

    /// Ends the load, of which no request may have failed or bypassed the router, and returns the pods that it met.
    pub fn finish_load(&self) -> Result<BTreeSet<String>> {
        let Tally { sent, bypassed, failed, errors, pods } = self.stop_load()?;
        let from = &self.pod;
        let summary = format!("{} on {}: {sent} requests, {failed} failed, {bypassed} bypassed", from.name, from.node);
        ensure!(failed == 0 && bypassed == 0, "{summary}\n{}", errors.join("\n"));
        ensure!(sent >= 40, "{summary}, which is too few to show anything");
        println!("     {summary}");
        Ok(pods.into_keys().collect())
    }

    /// Opens a WebSocket and a gRPC stream to the host and port of `url`, beside those that are open.
    pub fn open_streams(&self, url: &str) -> Result<()> {
        self.ask(&json!({"do": "open-streams", "url": url}))
    }

    /// There must be `count` streams, and each must still carry messages.
    pub fn check_streams(&self, count: usize) -> Result<()> {
        let open: usize = self.ask(&json!({"do": "check-streams"})).with_context(|| format!("on {}", self.pod.node))?;
        ensure!(open == count, "{} has {open} streams", self.pod.name);
        Ok(())
    }

    pub fn close_streams(&self) -> Result<()> {
        self.ask(&json!({"do": "close-streams"}))
    }

    pub fn inspect(&self) -> Result<Node> {
        self.ask(&json!({"do": "inspect"}))
    }

    pub fn kill(&self, container: &str) -> Result<()> {
        self.ask(&json!({"do": "kill", "container": container}))
    }

    pub fn freeze(&self, container: &str) -> Result<()> {
        self.ask(&json!({"do": "freeze", "container": container}))
    }
}

/// The pod that gave all of these replies.
pub fn only_pod(replies: &[Reply]) -> Result<&str> {
    let pods: BTreeSet<_> = replies.iter().map(|reply| reply.pod.as_str()).collect();
    pods.first().copied().filter(|_| pods.len() == 1).with_context(|| format!("expected one pod, and met {pods:?}"))
}
