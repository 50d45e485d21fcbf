//! Nodeway alone, as its configuration and its connections grow.

use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nodeway_tests::{PATIENCE, Request};

use crate::load::{Load, Target};
use crate::manifests::{self, FRONT, app_ip, app_route, endpoints, fleet, route, service, services};
use crate::report::{Runs, interleave, table, together};
use crate::stage::{Stage, proportional_mib, resident_mib, thread_times};
use crate::{Args, Part, in_own_thread, turns};

/// Long enough for quiet connections to give up their buffers, and for the allocator to return them.
const SETTLE: Duration = Duration::from_secs(4);
const IDLE_CONNECTIONS: usize = 10_000;
const WANT_CANARY: &str = "X-Want: canary";

/// Every case gets the same requests, which go round all of its rules.
pub fn rules(args: &Args) -> Result<()> {
    if !args.wants(Part::Rules) {
        return Ok(());
    }
    // The name, the match of rule `#`, the number of rules, and how many of them a route holds.
    let cases = [
        ("One rule", "path: {value: /}", 1, 1),
        ("5,000 routes by path", "path: {value: /p#}", 5000, 1),
        ("1,000 cookie rules", "cookies: [{name: user, value: u#}]", 1000, 10),
        ("1,000 header rules", "headers: [{name: cookie, value: 'user=u#'}]", 1000, 10),
    ];
    let ip = |case: usize| Ipv4Addr::new(10, 96, 202, case as u8 + 1);
    let mut yaml = services();
    for (case, (_, matches, count, in_a_route)) in cases.into_iter().enumerate() {
        let name = format!("case-{case}");
        yaml += &service(&name, ip(case), "");
        let rule = |number: usize| {
            format!(
                "- {{matches: [{{{}}}], backendRefs: [{{name: canary, port: 80}}]}}\n",
                matches.replace('#', &number.to_string())
            )
        };
        for first in (0..count).step_by(in_a_route) {
            yaml += &route(
                &format!("{name}-{first}"),
                &name,
                80,
                &(first..first + in_a_route).map(rule).collect::<String>(),
            );
        }
    }
    let stage = Stage::new()?;
    let pid = stage.router(&yaml).start().pid;
    let target = |case: usize| Target::new(pid, &stage.pod, (ip(case), 80), &[WANT_CANARY]);
    let targets: Vec<_> = (0..cases.len()).map(target).collect();
    let load =
        |case: usize| Load::Rotating { count: cases[case].2.max(1000), path: "/p#/item", header: "Cookie: user=u#" };
    let results = together(cases.len(), args.rounds, |order| {
        let loads: Vec<_> = order.iter().map(|&case| (&targets[case], load(case))).collect();
        Ok(turns::measure(&stage, &loads, args.seconds)?.iter().map(|sample| [sample.cpu_micros]).collect())
    })?;
    let rows = cases
        .iter()
        .zip(&results)
        .map(|((name, ..), [cpu])| vec![(*name).to_owned(), cpu.show(1), cpu.over(&results[0][0]).show(2)]);
    table("Many rules on one Service", &["Rules", "CPU per request, µs", "Against one rule"], rows);
    Ok(())
}

pub fn memory(args: &Args) -> Result<()> {
    if !args.wants(Part::Memory) {
        return Ok(());
    }
    let cases = [("Idle", 0, 1), ("5,000 routes", 5000, 100), ("50,000 routes", 50_000, 100)];
    let mut rows = Vec::new();
    for (name, routes, pods) in cases {
        let [seconds, rss, pss] = in_own_thread(|| loaded(routes, pods))?;
        let counts = [routes * 2, pods].map(|count| count.to_string());
        rows.push([vec![name.to_owned()], counts.into(), vec![seconds.show(2), rss.show(1), pss.show(1)]].concat());
    }
    table(
        "Memory and load time",
        &["Configuration", "Endpoints", "Pods", "Start to ready, s", "RSS, MiB", "PSS, MiB"],
        rows,
    );
    let each = in_own_thread(idle_connections)?;
    table(
        "Idle connections",
        &["Connections", "Memory for each, KiB"],
        [vec![IDLE_CONNECTIONS.to_string(), format!("{each:.1}")]],
    );
    Ok(())
}

fn loaded(routes: usize, pods: usize) -> Result<[Runs; 3]> {
    let stage = Stage::new()?;
    let mut clients = vec![stage.pod.clone()];
    clients.extend((1..pods).map(|_| stage.rig.pod()));
    let yaml = manifests::canary() + &fleet(0..routes);
    let [mut seconds, mut rss, mut pss] = <[Runs; 3]>::default();
    for _ in 0..3 {
        let (launch, began) = (stage.router(&yaml).under(&["taskset", "-c", &stage.both_cores]), Instant::now());
        let router = launch.start();
        seconds.0.push(began.elapsed().as_secs_f64());
        for client in &clients {
            ensure!(client.to((FRONT, 80)).get_with("/", &["X-Want: stable"]).status == 200, "a pod was not routed");
        }
        sleep(SETTLE);
        rss.0.push(resident_mib(router.pid)?);
        pss.0.push(proportional_mib(router.pid)?);
        router.terminate();
    }
    Ok([seconds, rss, pss])
}

/// KiB for each connection that has made one request.
fn idle_connections() -> Result<f64> {
    let stage = Stage::new()?;
    let router = stage.router(&manifests::canary()).start();
    let client = stage.client((FRONT, 80).into());
    let request = Request::get("/").headers(&["X-Want: stable"]);
    client.send(request.clone());
    let before = resident_mib(router.pid)?;
    let mut open = Vec::new();
    for _ in 0..IDLE_CONNECTIONS {
        let mut connection = client.connect();
        ensure!(connection.send(request.clone()).status == 200, "a connection was refused");
        open.push(connection);
    }
    sleep(SETTLE);
    let grown = resident_mib(router.pid)? - before;
    ensure!(open.iter_mut().all(|it| it.try_send(request.clone()).is_ok_and(|it| it.status == 200)), "one was closed");
    Ok(grown * 1024.0 / IDLE_CONNECTIONS as f64)
}

/// From the rename of a small file to the first response that shows it.
pub fn changes(args: &Args) -> Result<()> {
    if !args.wants(Part::Changes) {
        return Ok(());
    }
    let stage = Stage::new()?;
    let file = |name: &str| stage.rig.config_dir().join(name);
    stage.rig.put(&file("route.yaml"), app_route(0, "stable"));
    stage.rig.put(&file("endpoints.yaml"), endpoints("app-1", "stable"));
    let apps = [0, 1].map(|number| service(&format!("app-{number}"), app_ip(number), "")).concat();
    let _router = stage.router(&(services() + &apps + &app_route(1, "app-1") + &fleet(2..5000))).start();
    let mut connections = [0, 1].map(|number| stage.client((app_ip(number), 80).into()).connect());
    let mut turns = [0, 0];
    let results = interleave(2, args.rounds * 3, |case| {
        turns[case] += 1;
        let to = ["stable", "canary"][turns[case] % 2];
        let (name, text) =
            if case == 0 { ("route.yaml", app_route(0, to)) } else { ("endpoints.yaml", endpoints("app-1", to)) };
        let request = Request::get("/").headers(&[&format!("X-Want: {to}")]);
        sleep(Duration::from_millis(300));
        ensure!(connections[case].send(request.clone()).status == 404, "the change was in force before it was made");
        let draft = stage.rig.dir().join("draft");
        std::fs::write(&draft, text)?;
        let began = Instant::now();
        std::fs::rename(draft, file(name))?;
        while connections[case].send(request.clone()).status != 200 {
            ensure!(began.elapsed() < PATIENCE, "the change was not applied");
            sleep(Duration::from_micros(200));
        }
        Ok([began.elapsed().as_secs_f64() * 1e3])
    })?;
    let rows =
        ["A route", "An endpoint"].iter().zip(&results).map(|(name, [runs])| vec![(*name).to_owned(), runs.show(1)]);
    table("One change among 5,000 routes", &["Change", "From the event to traffic, ms"], rows);
    Ok(())
}

pub fn workers(args: &Args) -> Result<()> {
    if !args.wants(Part::Workers) {
        return Ok(());
    }
    let stage = Stage::new()?;
    drop(stage.router(&manifests::canary()));
    let pid = stage.rig.router().flag("--workers", "2").under(&["taskset", "-c", &stage.both_cores]).start().pid;
    let target = Target::new(pid, &stage.pod, (FRONT, 80), &["X-Want: stable"]);
    turns::measure(&stage, &[(&target, Load::KeepAlive)], args.seconds)?;
    let mut times = thread_times(pid)?;
    times.retain(|(name, _)| name.starts_with("worker"));
    let total: Duration = times.iter().map(|(_, time)| *time).sum();
    let rows =
        times.into_iter().map(|(name, time)| vec![name, format!("{:.0}%", 100.0 * time.div_duration_f64(total))]);
    table("Two workers, with load from one pod", &["Thread", "Share of the CPU time"], rows);
    Ok(())
}
