//! `cargo xtask scale`: measures Nodeway on the local cluster with thousands of routes.

mod latency;
mod objects;
mod traffic;

use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use serde_json::Value;

use self::objects::{NAMESPACE, ROLLOUT_REPLICAS};
use self::traffic::{Usage, label, requests_of};
use crate::cluster::gateway_api::{Channel, Release};
use crate::cluster::image::Image;
use crate::cluster::node::Instance;
use crate::cluster::{Choice, Cluster, install, programs, wait};
use crate::workspace;

/// For the last events to arrive, and for the allocator to return freed memory.
const SETTLE: Duration = Duration::from_secs(5);
/// How often a router's first lists are repeated to measure what they cost the API server.
const REPLAYS: u32 = 5;

#[derive(clap::Args)]
pub struct Args {
    /// How many routes to make, each with a Service and an EndpointSlice
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u16).range(1..=30000))]
    routes: u16,
    /// How many seconds to measure at rest. Bookmarks come once a minute
    #[arg(long, default_value_t = 120)]
    rest: u64,
    /// Measure this binary, and not a release build of this checkout
    #[arg(long, env = "NODEWAY_BIN")]
    binary: Option<PathBuf>,
    /// Then measure the start, rest and relist of this other build on the same cluster
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Measure only the routers' start, rest and relist
    #[arg(long)]
    brief: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let binary = match &args.binary {
        Some(binary) => binary.clone(),
        None => workspace::binary(&workspace::build(&["--release", "--package", "nodeway"])?, "nodeway")?.to_owned(),
    };
    let cluster = &Choice::local().open("scale")?;
    set_up(cluster, &binary)?;
    println!("With one route");
    print_memory(&cluster.instances()?)?;

    println!("Creating {} routes, Services and EndpointSlices", args.routes);
    traffic::measure(cluster, &cluster.instances()?, || fill(cluster, args.routes.into()))?;
    print_memory(&cluster.instances()?)?;

    if !args.brief {
        measure_changes(cluster)?;
    }

    println!("A rollout of the routers: the controllers");
    let controllers: Vec<_> = cluster.instances()?.into_iter().filter(|pod| !pod.is_router).collect();
    traffic::measure(cluster, &controllers, || restart(cluster, install::NAMESPACE, "daemonset/nodeway"))?;
    measure_new_routers(cluster, args)?;

    let Some(baseline) = &args.baseline else { return Ok(()) };
    println!("From here on, {}", baseline.display());
    cluster.install_tag(&cluster.load_binary(baseline)?, &[])?;
    await_rollout(cluster, install::NAMESPACE, "daemonset/nodeway")?;
    measure_new_routers(cluster, args)
}

fn measure_changes(cluster: &Cluster) -> Result<()> {
    let mut pods = cluster.instances()?;
    println!("A rollout of a workload with {ROLLOUT_REPLICAS} pods");
    traffic::measure(cluster, &pods, || restart(cluster, NAMESPACE, "deployment/stable"))?;

    println!("Changes to one route, until every node follows them");
    traffic::measure(cluster, &pods, || latency::measure(cluster))?;

    println!("Replacing the router on one node: the other pods");
    let replaced = pods.remove(pods.iter().position(|pod| pod.is_router).context("there is no router")?);
    traffic::measure(cluster, &pods, || {
        cluster.kubectl(&["--namespace", install::NAMESPACE, "delete", "pod", &replaced.pod])?;
        await_rollout(cluster, install::NAMESPACE, "daemonset/nodeway")
    })
}

/// Follows routers that have just started: their first lists, a time without changes, and a relist.
fn measure_new_routers(cluster: &Cluster, args: &Args) -> Result<()> {
    let pods = cluster.instances()?;
    println!("The start of each new router");
    print_starts(cluster, &pods)?;
    print_memory(&pods)?;

    println!("At rest for {} s", args.rest);
    traffic::measure(cluster, &pods, || {
        sleep(Duration::from_secs(args.rest));
        Ok(())
    })?;
    print_memory(&pods)?;

    if !args.brief {
        println!("A router's first lists, repeated {REPLAYS} times");
        replay_lists(cluster, pods.iter().find(|pod| pod.is_router).context("there is no router")?)?;
    }

    println!("A restart of the API server, after which every pod lists again");
    relist(cluster, &pods)?;
    print_memory(&pods)
}

fn set_up(cluster: &Cluster, binary: &Path) -> Result<()> {
    let probe = programs::build(&["probe"])?.join("probe");
    let probe_image = "nodeway.test/probe:scale";
    cluster.load(&Image::new(&[probe_image], &["probe"]).program(probe, "/bin/probe").pack()?)?;
    let tag = cluster.load_binary(binary)?;
    cluster.install_gateway_api(Release::V1_6, Channel::Standard)?;
    cluster.apply(&objects::workloads(probe_image))?;
    cluster.install_tag(&tag, &[])?;
    for workload in ["deployment/stable", "deployment/canary", "daemonset/client"] {
        cluster.await_rollout(NAMESPACE, workload)?;
    }
    await_accepted(cluster, 1)
}

fn fill(cluster: &Cluster, routes: usize) -> Result<()> {
    let start = Instant::now();
    objects::create_routes(cluster, routes)?;
    let created = start.elapsed().as_secs();
    await_accepted(cluster, routes + 1)?;
    println!("  created in {created} s; all have a status after {} s", start.elapsed().as_secs());
    sleep(SETTLE);
    Ok(())
}

fn await_accepted(cluster: &Cluster, routes: usize) -> Result<()> {
    wait::until("every route to be accepted", 10 * wait::PATIENCE, || {
        let raw = cluster.kubectl(&["get", "--raw", "/apis/gateway.networking.k8s.io/v1/httproutes"])?;
        let list: Value = serde_json::from_str(&raw)?;
        let holds = |route: &&Value| {
            let conditions = route["status"]["parents"][0]["conditions"].as_array();
            conditions.is_some_and(|all| !all.is_empty() && all.iter().all(|condition| condition["status"] == "True"))
        };
        let accepted = list["items"].as_array().into_iter().flatten().filter(holds).count();
        if accepted != routes {
            // The list is large, and must leave the cores to the controller.
            sleep(SETTLE);
        }
        ensure!(accepted == routes, "{accepted} of {routes} are");
        Ok(())
    })
}

fn restart(cluster: &Cluster, namespace: &str, workload: &str) -> Result<()> {
    cluster.kubectl(&["--namespace", namespace, "rollout", "restart", workload])?;
    await_rollout(cluster, namespace, workload)
}

/// Waits for the old pods to end too, because that changes EndpointSlices once more.
fn await_rollout(cluster: &Cluster, namespace: &str, workload: &str) -> Result<()> {
    cluster.await_rollout(namespace, workload)?;
    wait::until("the old pods to end", wait::PATIENCE, || {
        let deleted = "--output=jsonpath={.items[*].metadata.deletionTimestamp}";
        ensure!(cluster.kubectl(&["--namespace", namespace, "get", "pods", deleted])?.is_empty(), "one is left");
        Ok(())
    })?;
    sleep(SETTLE);
    Ok(())
}

fn print_memory(pods: &[Instance]) -> Result<()> {
    let mebibytes = |sizes: Vec<u64>| {
        let each: Vec<_> = sizes.iter().map(|size| format!("{:.1}", *size as f64 / 1024.0)).collect();
        format!("{} MiB", each.join(" + "))
    };
    for pod in pods {
        let [resident, peak] = ["VmRSS", "VmHWM"].map(|field| pod.memory(field).map(mebibytes));
        let anonymous = mebibytes(pod.memory("RssAnon")?);
        println!("  memory of the {}: resident {}, anonymous {anonymous}, peak {}", label(pod), resident?, peak?);
        let working_set = wait::until("the kubelet's statistics", wait::PATIENCE, || pod.working_set())?;
        println!("  working set of the {}: {}", label(pod), mebibytes(vec![working_set]));
    }
    Ok(())
}

fn print_starts(cluster: &Cluster, pods: &[Instance]) -> Result<()> {
    let log = cluster.audit_log()?;
    for router in pods.iter().filter(|pod| pod.is_router) {
        let times = requests_of(&log, router).filter_map(|it| it["requestReceivedTimestamp"].as_str()?.parse().ok());
        let times: Vec<Timestamp> = times.collect();
        let span = times.first().zip(times.last()).map_or(0, |(first, last)| last.duration_since(*first).as_millis());
        println!("  {}: {}; the last came {span} ms after the first", label(router), Usage::read(&log, router)?);
    }
    Ok(())
}

fn relist(cluster: &Cluster, pods: &[Instance]) -> Result<()> {
    let earlier_requests = cluster.audit_log()?.len();
    cluster.restart_api_server()?;
    let log = wait::until("every pod to list again", 3 * wait::PATIENCE, || {
        let lists = |log: &[Value]| log.iter().filter(|event| event["verb"] == "list").count();
        let before = lists(&cluster.audit_log()?);
        sleep(2 * SETTLE);
        let log = cluster.audit_log()?;
        ensure!(lists(&log) == before, "the lists go on");
        for pod in pods {
            ensure!(pod.metric("nodeway_kubernetes_connected")? == 1.0, "{} is not connected", pod.pod);
        }
        Ok(log)
    })?;
    for pod in pods {
        println!("  {}: {}", label(pod), Usage::read(&log[earlier_requests..], pod)?);
    }
    Ok(())
}

/// kubectl asks for the same JSON with the same compression. The API server's other work is subtracted.
fn replay_lists(cluster: &Cluster, router: &Instance) -> Result<()> {
    let log = cluster.audit_log()?;
    let lists = requests_of(&log, router).filter(|event| event["verb"] == "list");
    let paths = lists.filter_map(|event| event["requestURI"].as_str());
    // The lists of kinds that are not installed fail.
    let served: Vec<_> =
        paths.filter_map(|path| Some((path, cluster.kubectl(&["get", "--raw", path]).ok()?.len()))).collect();
    let cpu = || {
        let metrics = cluster.kubectl(&["get", "--raw", "/metrics"])?;
        let value = metrics.lines().find_map(|line| line.strip_prefix("process_cpu_seconds_total "));
        anyhow::Ok(value.context("the API server does not report its CPU time")?.parse::<f64>()?)
    };
    let (before, start) = (cpu()?, Instant::now());
    for (path, _) in (0..REPLAYS).flat_map(|_| &served) {
        cluster.kubectl(&["get", "--raw", path])?;
    }
    let (elapsed, after) = (start.elapsed(), cpu()?);
    sleep(elapsed);
    let each = (after - before - (cpu()? - after)) / f64::from(REPLAYS);
    let bytes: usize = served.iter().map(|(_, length)| length).sum();
    println!("  {bytes} B of JSON in {} lists take the API server {each:.2} s of CPU", served.len());
    Ok(())
}
