//! What connections that bypass the router cost it, and what closing them costs their clients.

use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nodeway_tests::steady::{self, Library, SteadyClient, Target};
use nodeway_tests::{Process, Rig, eventually};
use socket2::{Domain, Socket, Type};

use crate::manifests::{route, service};
use crate::report::table;
use crate::stage::{cpu_time, resident_mib, thread_times};
use crate::{Args, Part, in_own_thread};

const PODS: usize = 250;
const CONNECTIONS_PER_POD: usize = 400;
const CLOSINGS: usize = 1000;
const CONNECTIONS_PER_CLIENT: usize = 100;
const PAUSE: Duration = Duration::from_millis(400);

/// Every connection has sent a request that is never answered, so none is ever closed.
pub fn at_rest(args: &Args) -> Result<()> {
    if !args.wants(Part::Unrouted) {
        return Ok(());
    }
    let (rig, ip, all) = (Rig::try_new()?, Ipv4Addr::new(10, 96, 1, 1), PODS * CONNECTIONS_PER_POD);
    // The connections stay in this listener's queue, where they need no descriptors.
    std::fs::write("/proc/sys/net/core/somaxconn", all.to_string())?;
    let listener = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    listener.bind(&std::net::SocketAddr::from((ip, 80)).into())?;
    listener.listen(i32::MAX)?;
    let pods: Vec<_> = (0..PODS).map(|_| rig.pod()).collect();
    let router = rig.start(&service("held", ip, ""));
    let script = format!(
        "for _ in {{1..{CONNECTIONS_PER_POD}}}; do exec {{fd}}<>/dev/tcp/{ip}/80; echo 'GET / HTTP/1.1' >&$fd; done; \
         echo; exec sleep 900"
    );
    let mut holders = Vec::new();
    for pod in &pods {
        let mut holder =
            Process(pod.command("bash").args(["-ec", &script]).stdout(std::process::Stdio::piped()).spawn()?);
        ensure!(holder.0.stdout.take().is_some_and(|mut done| std::io::Read::read_exact(&mut done, &mut [0]).is_ok()));
        holders.push(holder);
    }

    let measure = |name: &str| -> Result<Vec<String>> {
        const PERIOD: Duration = Duration::from_secs(20);
        let times = || -> Result<[Duration; 2]> {
            let threads = thread_times(router.pid)?.into_iter().filter(|(name, _)| name == "reconnect");
            Ok([threads.map(|(_, time)| time).sum(), cpu_time(router.pid)?])
        };
        let before = times()?;
        sleep(PERIOD);
        let shares = times()?.into_iter().zip(before).map(|(after, before)| (after - before).div_duration_f64(PERIOD));
        let shares = shares.map(|share| format!("{:.2}%", share * 100.0));
        Ok([name.to_owned()].into_iter().chain(shares).chain([format!("{:.0}", resident_mib(router.pid)?)]).collect())
    };
    let without = measure("to a port with no route, while a new router first lists them")?;
    let began = Instant::now();
    rig.write(&(service("held", ip, "") + &route("held", "held", 80, "- {}\n")));
    while router.metric("nodeway_unrouted_connections", &[]) < all as f64 {
        ensure!(began.elapsed() < Duration::from_secs(300), "not all connections were found");
        sleep(Duration::from_millis(250));
    }
    let found_after = began.elapsed();
    // New connections are sampled at a faster pace for 20 seconds.
    sleep(Duration::from_secs(22));
    let rows = [without, measure("that bypass a route, and are never quiet")?];
    ensure!(router.metric("nodeway_unrouted_closed_total", &[]) == 0.0, "a connection was closed while it waited");
    let heading =
        ["Connections", "The thread that samples them, of a core", "Both processes, of a core", "Memory, MiB"];
    table(&format!("At rest with {PODS} pods and {all} connections"), &heading, rows);
    println!("\nAll were found {:.0} s after the route was made.", found_after.as_secs_f64());
    Ok(())
}

pub fn closings(args: &Args) -> Result<()> {
    if !args.wants(Part::Closings) {
        return Ok(());
    }
    let mut rows = Vec::new();
    for library in Library::callers() {
        let (failed, slowest) = in_own_thread(|| closed_by_the_router(library))?;
        let timed_out = in_own_thread(|| closed_by_the_server(library))?;
        let slowest = format!("{:.1}", slowest.as_secs_f64());
        eprintln!("{library:?}: {failed}, {timed_out}, {slowest} s");
        rows.push(vec![format!("{:?}, {}", library.0, library.1), failed.to_string(), timed_out.to_string(), slowest]);
    }
    let heading = ["Client", "Closed by Nodeway", "Closed by the server's idle timeout", "Until all are routed, s"];
    table(&format!("Failed POSTs in {CLOSINGS} closings"), &heading, rows);
    Ok(())
}

/// The failures, and the longest time until all connections were routed. The rounds are, in turn, a new route and a
/// router that comes back after it was killed.
fn closed_by_the_router(library: Library) -> Result<(usize, Duration)> {
    let rig = Rig::try_new()?;
    let (pod, _servers) = (rig.pod(), steady::servers(&rig, Duration::ZERO));
    let mut router = rig.start(&steady::service(1));
    let (mut failures, mut slowest) = (0, Duration::ZERO);
    for round in 0..CLOSINGS / CONNECTIONS_PER_CLIENT {
        let restart = round % 2 == 1;
        if restart {
            router.kill()
        } else {
            rig.apply(&steady::service(1))
        }
        let client = SteadyClient::start(library, &pod, PAUSE, &[Target::Service(1); CONNECTIONS_PER_CLIENT]);
        eventually("every connection bypasses the router", || client.all_reach("bypass"));
        let began = Instant::now();
        if restart {
            router = rig.router().start()
        } else {
            rig.write(&(steady::service(1) + &steady::routes(1)))
        }
        while !client.all_reach("routed") {
            ensure!(began.elapsed() < Duration::from_secs(180), "some of {library:?}'s connections were never routed");
            sleep(Duration::from_millis(50));
        }
        (failures, slowest) = (failures + client.take_failures().len(), slowest.max(began.elapsed()));
    }
    Ok((failures, slowest))
}

/// The timeout is the client's mean pause, so it ends about half of the pauses.
fn closed_by_the_server(library: Library) -> Result<usize> {
    let rig = Rig::try_new()?;
    let (pod, _servers) = (rig.pod(), steady::server_with_idle_timeout(&rig, PAUSE));
    let client = SteadyClient::start(library, &pod, PAUSE, &[Target::IdleTimeout; CONNECTIONS_PER_CLIENT]);
    eventually("every connection is open", || client.all_reach("bypass"));
    let before = (client.reconnects(), client.take_failures()).0;
    eventually("the server has closed enough connections", || client.reconnects() >= before + CLOSINGS);
    Ok(client.take_failures().len())
}
