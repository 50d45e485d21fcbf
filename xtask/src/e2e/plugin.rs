//! `kubectl nodeway`, run through kubectl itself: what it answers, for whom, and with a router down.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::{Command, Output, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::world::{NAMESPACE, World};
use crate::cluster::{install, programs, wait};
use crate::workspace;

const OBJECTS: &str = include_str!("plugin.yaml");
const USERS: usize = 6;

pub fn one_command_answers_for_every_router(world: &World) -> Result<()> {
    let plugin = Plugin::install(world)?;
    world.cluster.apply(OBJECTS)?;
    world.await_routed(&["http://seen/ready"])?;
    a_failure_is_found_afterwards(&plugin)?;
    shares_and_requests_come_from_every_node(&plugin)?;
    a_user_of_two_nodes_has_one_session(&plugin)?;
    missing_rights_are_named(&plugin)?;
    explain_needs_only_view_in_one_namespace(&plugin)?;
    a_router_that_is_down_is_named(&plugin)?;
    world.cluster.kubectl_with(&["delete", "--filename=-"], OBJECTS).map(drop)
}

struct Plugin<'a> {
    world: &'a World<'a>,
    /// Has the plugin, and a kubeconfig with a context for each user.
    folder: TempDir,
}

impl<'a> Plugin<'a> {
    fn install(world: &'a World) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        std::os::unix::fs::symlink(std::path::absolute(workspace::router()?)?, folder.path().join("kubectl-nodeway"))?;
        let config = world.cluster.kubectl(&["config", "view", "--raw", "--flatten", "--minify", "--output=json"])?;
        let mut config: Value = serde_json::from_str(&config)?;
        let (mut users, mut contexts) = (Vec::new(), Vec::new());
        for name in ["seen-stranger", "seen-lister", "seen-viewer", "seen-observer"] {
            let mut user = config["users"][0]["user"].clone();
            user["as"] = json!(name);
            users.push(json!({"name": name, "user": user}));
            let context = json!({"cluster": config["clusters"][0]["name"], "user": name, "namespace": NAMESPACE});
            contexts.push(json!({"name": name, "context": context}));
        }
        config["users"] = users.into();
        config["contexts"] = contexts.into();
        fs::write(folder.path().join("kubeconfig"), config.to_string())?;
        Ok(Self { world, folder })
    }

    /// As the cluster's administrator, unless `user` names another.
    fn command(&self, user: Option<&str>, line: &str) -> Result<Command> {
        let mut env = self.world.cluster.command("env")?;
        env.arg(format!("PATH={}", self.folder.path().display())).arg(programs::cache("bin")?.join("kubectl"));
        env.arg("nodeway").args(line.split(' '));
        if let Some(user) = user {
            env.args(["--context", user, "--kubeconfig"]).arg(self.folder.path().join("kubeconfig"));
        }
        Ok(env)
    }

    fn run(&self, user: Option<&str>, line: &str) -> Result<Output> {
        Ok(self.command(user, line)?.output()?)
    }

    /// The stdout of a command that must succeed. A busy machine may keep a router from answering, so it is repeated.
    fn answer(&self, user: Option<&str>, line: &str, check: impl Fn(&str) -> Result<bool>) -> Result<String> {
        wait::until(&format!("the answer of `kubectl nodeway {line}`"), wait::PATIENCE, || {
            let output = self.run(user, line)?;
            let [out, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
            ensure!(output.status.success() && check(&out)?, "it printed:\n{out}{errors}");
            Ok(out.into_owned())
        })
    }

    fn nodes(&self) -> BTreeSet<&str> {
        self.world.clients.iter().map(|client| &*client.pod.node).collect()
    }
}

fn json_lines(text: &str) -> Result<Vec<Value>> {
    Ok(text.lines().map(serde_json::from_str).collect::<Result<_, _>>()?)
}

fn has_row(table: &str, words: &[&str]) -> bool {
    table.lines().any(|row| words.iter().all(|word| row.contains(word)))
}

fn a_failure_is_found_afterwards(plugin: &Plugin) -> Result<()> {
    let [other, client, ..] = &plugin.world.clients[..] else { anyhow::bail!("this needs two nodes") };
    client.ask::<Value>(&json!({"do": "send", "url": "http://seen/pay?card=4111", "count": 1}))?;
    let row = [&client.pod.node, &client.pod.name, "GET seen/pay ", "503", "nodeway-e2e/seen pay", "no-endpoint"];
    let line = format!("tap -n {NAMESPACE} --service seen --errors --since 5m");
    plugin.answer(None, &line, |table| Ok(has_row(table, &row)))?;
    for elsewhere in ["tap -n kube-system --since 5m".to_owned(), format!("{line} --node {}", other.pod.node)] {
        plugin.answer(None, &elsewhere, |table| Ok(!table.contains("seen/pay")))?;
    }
    Ok(())
}

fn shares_and_requests_come_from_every_node(plugin: &Plugin) -> Result<()> {
    for client in &plugin.world.clients {
        client.start_load("http://seen/", "")?;
    }
    plugin.answer(None, "tap --service nodeway-e2e/seen --summary --for 2s --json", |text| {
        let [working, empty] = &json_lines(text)?[..] else { return Ok(false) };
        let share = working["share"].as_f64().context("no share")?;
        Ok(working["backend"] == "nodeway-e2e/seen:80"
            && working["error_rate"] == 0.0
            && (0.6..0.9).contains(&share)
            && empty["backend"] == "nodeway-e2e/unseen:80"
            && empty["error_rate"] == 1.0)
    })?;
    plugin.answer(None, "tap -A --route seen --status 2xx --for 1s --json", |text| {
        let lines = json_lines(text)?;
        Ok(lines.iter().filter_map(|line| line["node"].as_str()).collect::<BTreeSet<_>>() == plugin.nodes())
    })?;
    plugin.world.clients.iter().try_for_each(|client| client.stop_load().map(drop))
}

fn a_user_of_two_nodes_has_one_session(plugin: &Plugin) -> Result<()> {
    let [first, second, ..] = &plugin.world.clients[..] else { anyhow::bail!("this needs two nodes") };
    let mut users = first.routed("http://seen/login", "", USERS - 1)?;
    for user in &users {
        second.routed("http://seen/login", &user.cookie, 1)?;
    }
    users.extend(second.routed("http://seen/login", "", 1)?);
    let pods = plugin.world.pods("app=canary")?;
    plugin.answer(None, &format!("sessions -n {NAMESPACE}"), |table| {
        Ok(pods.iter().all(|pod| {
            let count = format!(" {}", users.iter().filter(|user| user.pod == pod.name).count());
            table.lines().any(|row| has_row(row, &["nodeway-e2e/seen:80", &pod.name]) && row.ends_with(&count))
        }))
    })?;
    Ok(())
}

fn missing_rights_are_named(plugin: &Plugin) -> Result<()> {
    let of_routers = ["pods/portforward", "nodeway-observer", install::NAMESPACE];
    for (user, line, refused, rights) in [
        ("seen-stranger", "status", "list pods", &of_routers[..]),
        ("seen-lister", "tap --since 1m", "forward ports", &of_routers),
        ("seen-stranger", "explain http://seen/", "list Services", &["`view`", NAMESPACE]),
    ] {
        let output = plugin.run(Some(user), line)?;
        let errors = String::from_utf8_lossy(&output.stderr);
        let names_them = errors.contains(&format!("you may not {refused}")) && has_row(&errors, rights);
        ensure!(!output.status.success() && names_them, "{line}, for {user}:\n{errors}");
    }
    plugin.answer(Some("seen-observer"), "status", |text| {
        let is_ready = |node: &&str| has_row(text, &[node, "nodeway-", " ready"]);
        Ok(plugin.nodes().iter().all(is_ready) && text.contains("nodeway-e2e/seen:80"))
    })?;
    Ok(())
}

fn explain_needs_only_view_in_one_namespace(plugin: &Plugin) -> Result<()> {
    for (line, sent) in [
        ("explain -b canary=true http://web/", "Sent to nodeway-e2e/canary:80, pod canary-"),
        ("explain https://first.test/", "Sent to nodeway-e2e/stable:80, pod stable-"),
    ] {
        let unseen = ["could not see these kinds outside nodeway-e2e", "HTTPRoute"];
        plugin.answer(Some("seen-viewer"), line, |text| Ok(text.contains(sent) && has_row(text, &unseen)))?;
    }
    let line = format!("explain -n {NAMESPACE} --node {} http://seen/pay", plugin.world.clients[0].pod.node);
    plugin.answer(None, &line, |text| Ok(text.contains("Answered 503") && !text.contains("could not"))).map(drop)
}

fn a_router_that_is_down_is_named(plugin: &Plugin) -> Result<()> {
    let world = plugin.world;
    let (host, other) = (&world.hosts[0], &world.clients[1].pod.node);
    let routers = world.settled_routers()?;
    let router = routers.iter().find(|router| router.node == host.pod.node).context("a node has no router")?;
    // It ends when its stdout is closed, and at the latest after this time.
    let mut tap = plugin.command(None, "tap --service nodeway-e2e/seen --errors --for 10m")?;
    let notices = plugin.folder.path().join("notices");
    let mut tap = tap.stdout(Stdio::piped()).stderr(File::create(&notices)?).spawn()?;
    let await_notice = |words: &[&str]| {
        wait::until(&format!("the tap to say {words:?}"), wait::PATIENCE, || {
            let said = fs::read_to_string(&notices)?;
            ensure!(has_row(&said, words), "it said:\n{said}");
            Ok(())
        })
    };
    await_notice(&["waiting for requests"])?;

    host.freeze(&router.container)?;
    let output = plugin.run(None, "status -A")?;
    host.kill(&router.container)?;
    let [out, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    let down = [&router.name, &router.node, "did not answer"];
    let is_named = has_row(&out, &down) && has_row(&errors, &down);
    ensure!(output.status.success() && is_named && has_row(&out, &[other, " ready"]), "it printed:\n{out}{errors}");

    wait::until("the router to restart", wait::PATIENCE, || {
        let has_restarted =
            world.routers()?.iter().any(|now| now.name == router.name && now.restarts > router.restarts);
        has_restarted.then_some(()).context("it has not")
    })?;
    world.await_routed(&["http://seen/ready"])?;

    await_notice(&[&router.name, "answers now"])?;
    ensure!(has_row(&fs::read_to_string(&notices)?, &["lost the router", &router.name]), "the tap named no loss");
    let fail = || world.clients[0].ask::<Value>(&json!({"do": "send", "url": "http://seen/pay", "count": 1}));
    fail()?;
    let row = BufReader::new(tap.stdout.take().context("no pipe")?).lines().nth(1).context("the tap has ended")??;
    ensure!(has_row(&row, &[&router.node, "seen/pay"]), "the tap printed: {row}");
    fail()?;
    ensure!(tap.wait()?.success(), "the tap failed when its stdout was closed");
    world.settled_routers().map(drop)
}
