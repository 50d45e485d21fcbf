//! `cargo xtask flagger`: Flagger promotes, rolls back and A/B tests a Deployment under load, on the local cluster.
//!
//! Flagger and Prometheus run beside the control plane, where they can reach the API server and the routers.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::server::Server;
use super::world::{self, ADMIN_PORT, NAMESPACE, World};
use crate::cluster::{Choice, output, programs, wait};
use crate::tools::{self, Tool};
use crate::workspace;

const URL: &str = "http://shop/";
const GRPC_URL: &str = "grpc://shop:80/";
const FAILING_PATH: &str = "/checkout";
/// Of the Canary's steps and metrics.
const INTERVAL: &str = "10s";
const PROMETHEUS: &str = "127.0.0.1:9090";

pub fn run() -> Result<()> {
    tools::install(&["prometheus", "curl"].map(|name| Tool { program: name, package: name }))?;
    let (work, bin) = (tempfile::tempdir()?, programs::cache("bin")?);
    workspace::run(go()?.args(["build", "-trimpath", "-buildvcs=false", "-o"]).arg(&bin).arg("tool"))?;
    let source = PathBuf::from(output(go()?.args(["list", "-m", "-f", "{{.Dir}}", "github.com/fluxcd/flagger"]))?);

    let cluster = Choice::local().open("flagger")?;
    let world = World::set_up(&cluster, |tag| cluster.install_tag(tag, &[]))?;
    cluster.install_crds(&[source.join("artifacts/flagger/crd.yaml")])?;
    let _servers = [prometheus(&world, work.path())?, flagger(&world, &bin, work.path())?];
    let steps = [deploy, promote, roll_back_http, roll_back_grpc, test_by_cookie];
    steps.iter().try_for_each(|step| step(&world)).inspect_err(|_| {
        world::describe(&cluster);
        eprintln!("{}", fs::read_to_string(work.path().join("flagger.log")).unwrap_or_default());
    })
}

fn go() -> Result<Command> {
    let mut go = programs::go()?;
    go.current_dir(workspace::root().join("xtask/flagger"));
    Ok(go)
}

fn prometheus(world: &World, work: &Path) -> Result<Server> {
    let targets: Vec<_> = world.routers()?.iter().map(|router| format!("{}:{ADMIN_PORT}", router.address)).collect();
    let job = json!({"job_name": "nodeway", "scrape_interval": "2s", "static_configs": [{"targets": targets}]});
    fs::write(work.join("prometheus.yaml"), json!({"scrape_configs": [job]}).to_string())?;
    // Made here, so that it is ours to remove although root writes in it.
    fs::create_dir(work.join("data"))?;
    let args = [
        format!("--config.file={}/prometheus.yaml", work.display()),
        format!("--storage.tsdb.path={}/data", work.display()),
        format!("--web.listen-address={PROMETHEUS}"),
    ];
    Server::start(world, Path::new("prometheus"), &args.each_ref().map(String::as_str), &work.join("prometheus.log"))
}

fn flagger(world: &World, bin: &Path, work: &Path) -> Result<Server> {
    let kubeconfig = format!("-kubeconfig={}", world.cluster.kubeconfig.display());
    let metrics = format!("-metrics-server=http://{PROMETHEUS}");
    let args = [&*kubeconfig, &metrics, "-mesh-provider=gatewayapi:v1", "-control-loop-interval=2s"];
    Server::start(world, &bin.join("flagger"), &args, &work.join("flagger.log"))
}

/// The shipped files, with shorter intervals and a header that marks routed responses.
fn deploy(world: &World) -> Result<()> {
    let apply = |text: &str| world.cluster.kubectl_with(&["--namespace", NAMESPACE, "apply", "--filename=-"], text);
    let read = |file: &str| fs::read_to_string(workspace::root().join(file));
    let probe = json!({"tcpSocket": {"port": 8080}, "periodSeconds": 1, "timeoutSeconds": 10});
    let env = [json!({"name": "APP", "value": "v1"})];
    let container =
        json!({"name": "probe", "image": world.probe_image, "args": ["serve"], "env": env, "readinessProbe": probe});
    let template = json!({"metadata": {"labels": {"app": "shop"}}, "spec": {"containers": [container]}});
    let spec = json!({"selector": {"matchLabels": {"app": "shop"}}, "template": template});
    apply(
        &json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": "shop"}, "spec": spec}).to_string(),
    )?;
    apply(&read("deploy/monitoring/flagger.yaml")?.replace("prometheus.monitoring:9090", PROMETHEUS))?;
    let mark = "    headers: {response: {set: {x-routed: 'yes'}}}\n    gatewayRefs:";
    apply(
        &read("examples/flagger/canary.yaml")?
            .replace("interval: 1m", &format!("interval: {INTERVAL}"))
            .replace("    gatewayRefs:", mark),
    )?;
    await_status(world, "phase", "Initialized")?;
    world.await_routed(&[URL])
}

fn await_status(world: &World, field: &str, wanted: &str) -> Result<()> {
    wait::until(&format!("the Canary's {field} to be {wanted}"), wait::PATIENCE, || {
        let found = world.kubectl(&["get", "canary/shop", &format!("--output=jsonpath={{.status.{field}}}")])?;
        ensure!(found == wanted, "it is {found}");
        Ok(())
    })
}

fn release(world: &World, settings: &[&str]) -> Result<()> {
    world.kubectl(&[&["set", "env", "deployment/shop"], settings].concat())?;
    await_status(world, "phase", "Progressing")
}

/// Waits until between `least` and `most` of 100 requests reach a version.
fn await_share(world: &World, url: &str, cookie: &str, version: &str, (least, most): (usize, usize)) -> Result<()> {
    let share = wait::until(&format!("the share of {version}"), wait::PATIENCE, || {
        let share = world.clients[0].routed(url, cookie, 100)?.iter().filter(|reply| reply.app == version).count();
        ensure!((least..=most).contains(&share), "it is {share}%");
        Ok(share)
    })?;
    println!("     {share}% of requests with the cookie {cookie:?} reach {version}");
    Ok(())
}

fn promote(world: &World) -> Result<()> {
    println!("A good version is promoted");
    world.clients.iter().try_for_each(|client| client.start_load(URL, ""))?;
    release(world, &["APP=v2"])?;
    await_share(world, URL, "", "v2", (10, 37))?;
    await_share(world, URL, "", "v2", (42, 65))?;
    await_status(world, "phase", "Succeeded")?;
    await_share(world, URL, "", "v2", (100, 100))?;
    world.clients.iter().try_for_each(|client| client.finish_load().map(drop))
}

fn roll_back_http(world: &World) -> Result<()> {
    println!("A version that answers 500 is rolled back");
    roll_back(world, URL, "v3")
}

fn roll_back_grpc(world: &World) -> Result<()> {
    println!("A version whose gRPC calls end with the status INTERNAL is rolled back");
    roll_back(world, GRPC_URL, "v3-grpc")
}

/// The new version fails on one path. A user who stays on it calls another, where any failure would be the router's.
fn roll_back(world: &World, url: &str, version: &str) -> Result<()> {
    // An earlier rollback's verdict must not count for this one.
    world.kubectl(&["delete", "events", "--field-selector=involvedObject.kind=Canary"])?;
    // Nor must its failures.
    await_no_recent_failures(world)?;
    let (user, others) = (&world.clients[0], &world.clients[1]);
    others.start_load(&format!("{}{FAILING_PATH}", url.trim_end_matches('/')), "")?;
    release(world, &[&format!("APP={version}"), &format!("FAILING_PATH={FAILING_PATH}")])?;
    let cookie = wait::until("a user to get the canary", wait::PATIENCE, || {
        Ok(user.routed(url, "", 20)?.into_iter().find(|reply| reply.app == version).context("none has")?.cookie)
    })?;
    user.start_load(url, &cookie)?;
    await_share(world, url, &cookie, version, (100, 100))?;
    await_status(world, "phase", "Failed")?;
    await_share(world, url, &cookie, "v2", (100, 100))?;
    wait::until("the canary's pod to end", wait::PATIENCE, || {
        world.pods("app=shop")?.is_empty().then_some(()).context("it runs")
    })?;
    others.stop_load()?;
    let events = world.kubectl(&["get", "events", "--field-selector=involvedObject.kind=Canary"])?;
    let verdict =
        events.lines().find(|line| line.contains("advancement success")).context("our metric was not the cause")?;
    println!("     {}", &verdict[verdict.find("Halt").unwrap_or(0)..]);
    ensure!(user.finish_load()?.len() == 2, "the user moved more than once");
    Ok(())
}

/// Waits until no failure is left in the interval that the Canary's metrics cover.
fn await_no_recent_failures(world: &World) -> Result<()> {
    let query = format!(r#"query=rate(nodeway_requests_total{{code="5xx"}}[{INTERVAL}]) > 0"#);
    wait::until("the earlier failures to age", wait::PATIENCE, || {
        let mut curl = world.cluster.command("curl")?;
        curl.args(["--silent", "--fail", "--noproxy", "*", "--data-urlencode", &query]);
        let answer: Value = serde_json::from_str(&output(curl.arg(format!("http://{PROMETHEUS}/api/v1/query")))?)?;
        ensure!(answer["data"]["result"] == json!([]), "Prometheus says {answer}");
        Ok(())
    })
}

fn test_by_cookie(world: &World) -> Result<()> {
    println!("An A/B test sends only those with a cookie to the new version");
    let by_cookie = json!([{"headers": {"cookie": {"regex": "^(.*?; *)?(beta=1)(;.*)?$"}}}]);
    let analysis = json!({"stepWeight": null, "maxWeight": null, "iterations": 2, "match": by_cookie});
    world.kubectl(&[
        "patch",
        "canary/shop",
        "--type=merge",
        "--patch",
        &json!({"spec": {"analysis": analysis}}).to_string(),
    ])?;
    world.clients.iter().zip(["", "a=b; beta=1"]).try_for_each(|(client, cookie)| client.start_load(URL, cookie))?;
    release(world, &["APP=v4", "FAILING_PATH-"])?;
    await_share(world, URL, "a=b; beta=1", "v4", (100, 100))?;
    let others = world.clients[0].routed(URL, "beta=0", 100)?;
    ensure!(others.iter().all(|reply| reply.app == "v2"), "a request without the cookie reached the new version");
    await_status(world, "phase", "Succeeded")?;
    await_share(world, URL, "", "v4", (100, 100))?;
    world.clients.iter().try_for_each(|client| client.finish_load().map(drop))
}
