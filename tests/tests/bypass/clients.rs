//! Other people's clients come under a route, and lose nothing on the way.

use std::time::{Duration, Instant};

use nodeway_tests::steady::{self, Language, Library, SteadyClient, Target};

use super::*;

const NONE: [&str; 0] = [];

#[track_caller]
fn wait_until_all_reach<'a>(clients: impl IntoIterator<Item = &'a SteadyClient>, server: &str) {
    for client in clients {
        eventually(&format!("{:?} reaches {server}", client.library), || client.all_reach(server));
    }
}

fn failures<'a>(clients: impl IntoIterator<Item = &'a SteadyClient>) -> Vec<String> {
    clients.into_iter().flat_map(SteadyClient::take_failures).collect()
}

/// The chance of at least `hits` in `trials`, where each trial has the chance `p`.
fn binomial_tail(hits: usize, trials: usize, p: f64) -> f64 {
    let log_choices = |k: usize| (0..k).map(|i| ((trials - i) as f64 / (i + 1) as f64).ln()).sum::<f64>();
    (hits..=trials).map(|k| (log_choices(k) + k as f64 * p.ln() + (trials - k) as f64 * (1.0 - p).ln()).exp()).sum()
}

#[test]
fn the_binomial_tail_has_its_known_values() {
    for (hits, trials, p, tail) in [(0, 0, 0.2, 1.0), (3, 3, 0.1, 0.001), (8, 10, 0.5, 56.0 / 1024.0)] {
        assert!((binomial_tail(hits, trials, p) - tail).abs() < 1e-9, "{hits} of {trials}");
    }
}

/// Each of 200 Services has two callers and at least one stream when it gets its routes. The same callers meanwhile use
/// a server whose idle timeout is their mean pause, which shows how many calls closing a connection costs anyway.
#[test]
fn routes_that_are_added_under_load_cut_no_stream_and_cost_no_more_calls_than_an_idle_timeout() {
    const SERVICES: u8 = 200;
    const PAUSE: Duration = Duration::from_secs(1);
    let rig = Rig::new();
    let (pod, _servers) = (rig.pod(), steady::servers(&rig, Duration::ZERO));
    let _other_server = steady::server_with_idle_timeout(&rig, PAUSE);
    let router = rig.start(&(1..=SERVICES).map(steady::service).collect::<String>());

    // The clients start one after another, so that a small machine is not swamped by their start-up.
    let began = Instant::now();
    let start = |(nth, library): (usize, Library), stride: usize| {
        let services: Vec<u8> = (1..=SERVICES).skip(nth % stride).step_by(stride).collect();
        let targets: Vec<_> = services.iter().copied().map(Target::Service).collect();
        let client = SteadyClient::start(library, &pod, PAUSE, &targets);
        eventually(&format!("{library:?} has started"), || {
            !client.cuts().is_empty() || client.all_reach("bypass") || client.all_stream_since(began)
        });
        assert_eq!(client.cuts(), NONE);
        (client, services)
    };
    let streams: Vec<_> = Library::STREAMS.into_iter().enumerate().map(|each| start(each, 7)).collect();
    let (mut callers, mut compared) = (Vec::new(), Vec::new());
    for (nth, library) in Library::callers().enumerate() {
        compared.push(SteadyClient::start(library, &pod, PAUSE, &[Target::IdleTimeout; 20]));
        callers.push(start((nth, library), 4));
    }
    let watches: Vec<_> = Library::WATCHES.into_iter().enumerate().map(|each| start(each, 8)).collect();
    let moving = || callers.iter().chain(&watches).map(|(client, _)| client);
    let streaming = || watches.iter().chain(&streams).map(|(client, _)| client);
    wait_until_all_reach(moving().chain(&compared), "bypass");
    let timeouts = || compared.iter().map(SteadyClient::reconnects).sum::<usize>();
    let timeouts_before = timeouts();
    failures(&compared);

    let mut added = Vec::new();
    for service in 1..=SERVICES {
        rig.put(&rig.config_dir().join(format!("routes-{service}.yaml")), steady::routes(service));
        added.push(Instant::now());
        std::thread::sleep(Duration::from_millis(100));
    }
    wait_until_all_reach(moving(), "routed");
    let mut slowest = Duration::ZERO;
    for (client, services) in callers.iter().chain(&watches) {
        for (routed, service) in client.first_routed().into_iter().zip(services) {
            let took = routed.unwrap() - added[usize::from(service - 1)];
            assert!(took < Duration::from_secs(15), "{:?} took {took:?} to reach steady-{service}", client.library);
            slowest = slowest.max(took);
        }
    }

    let all_routed = Instant::now();
    for client in streaming() {
        let goes_on = || !client.cuts().is_empty() || client.all_stream_since(all_routed);
        eventually(&format!("the streams of {:?} go on", client.library), goes_on);
    }
    assert_eq!(moving().chain(streaming()).flat_map(SteadyClient::cuts).collect::<Vec<_>>(), NONE);
    let count = |clients: &[(SteadyClient, Vec<u8>)]| clients.iter().map(|(_, services)| services.len()).sum::<usize>();
    wait_for_closed(&router, (count(&callers) + count(&watches)) as u32);
    wait_for_unrouted(&router, (count(&watches) + count(&streams)) as u32);

    // If a closing of ours were as costly as a timeout, each failure would be ours with the chance `share`.
    let (ours, theirs) = (failures(moving()), failures(&compared));
    let (closings, timeouts) = (count(&callers), timeouts() - timeouts_before);
    let share = closings as f64 / (closings + timeouts) as f64;
    let summary = format!("{} failed in {closings} closings, and {} in {timeouts} timeouts", ours.len(), theirs.len());
    println!("{summary}; the last connection was routed after {slowest:?}");
    assert!(timeouts >= closings, "{summary}");
    assert!(binomial_tail(ours.len(), ours.len() + theirs.len(), share) > 0.001, "{summary}: {ours:#?}");
}

#[test]
fn clients_that_connected_while_no_router_ran_move_when_one_starts() {
    let rig = Rig::new();
    let (pod, _servers) = (rig.pod(), steady::servers(&rig, Duration::ZERO));
    let clients = [Library(Language::Go, "http"), Library(Language::Go, "grpc")]
        .map(|library| SteadyClient::start(library, &pod, Duration::from_millis(300), &[Target::Service(1)]));
    wait_until_all_reach(&clients, "bypass");
    let router = rig.start(&(steady::service(1) + &steady::routes(1)));
    wait_until_all_reach(&clients, "routed");
    wait_for_unrouted(&router, 0);
}

#[test]
fn grpc_clients_that_never_pause_move_and_lose_no_call() {
    for delay in [Duration::ZERO, Duration::from_secs(2)] {
        let rig = Rig::new();
        let (pod, _servers) = (rig.pod(), steady::servers(&rig, delay));
        rig.start(&steady::service(1));
        let libraries = Library::GRPC.into_iter().chain(Library::WATCHES);
        let clients: Vec<_> =
            libraries.map(|it| SteadyClient::start(it, &pod, Duration::ZERO, &[Target::Service(1); 2])).collect();
        wait_until_all_reach(&clients, "bypass");
        rig.write(&(steady::service(1) + &steady::routes(1)));
        wait_until_all_reach(&clients, "routed");
        assert_eq!(failures(&clients), NONE);
        assert_eq!(clients.iter().flat_map(SteadyClient::cuts).collect::<Vec<_>>(), NONE);
    }
}

#[test]
fn http1_requests_that_follow_each_other_at_once_are_answered_however_long_they_wait() {
    let rig = Rig::new();
    let (pod, _servers) = (rig.pod(), steady::servers(&rig, Duration::from_secs(4)));
    let router = rig.start(&steady::service(1));
    let client = [SteadyClient::start(Library(Language::Go, "http"), &pod, Duration::ZERO, &[Target::Service(1); 3])];
    wait_until_all_reach(&client, "bypass");
    rig.apply(&(steady::service(1) + &steady::routes(1)));
    wait_for_unrouted(&router, 3);
    // The request that was found waiting, and two whole further ones.
    std::thread::sleep(Duration::from_secs(13));
    assert_eq!((failures(&client), closed(&router)), (Vec::new(), 0.0));
}
