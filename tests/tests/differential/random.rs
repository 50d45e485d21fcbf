//! Seeded random exchanges. `tests/peers/exchanges` makes the scripts and plays both ends.

use std::net::{Ipv4Addr, TcpListener};
use std::ops::Range;
use std::os::fd::OwnedFd;

use nodeway_tests::{go_peer, run, wait_for};
use serde::Deserialize;

use super::setup::{Setup, Upstream, Way};
use super::transcript::difference;

const PORT: u16 = 9000;
const SEEDS_PER_RIG: usize = 200;
const SCRIPTS_SHOWN: usize = 3;

#[derive(Deserialize)]
struct Report {
    script: Vec<String>,
    seen: Vec<String>,
}

/// `NODEWAY_SEEDS` is one seed, or `FIRST+COUNT`.
pub(super) fn seeds(usual_count: u64) -> Range<u64> {
    let Ok(text) = std::env::var("NODEWAY_SEEDS") else { return 0..usual_count };
    let (first, count) = text.split_once('+').unwrap_or((&text, "1"));
    match (first.parse::<u64>(), count.parse::<u64>()) {
        (Ok(first), Ok(count @ 1..)) => first..first + count,
        _ => panic!("NODEWAY_SEEDS must be a seed or FIRST+COUNT, such as 17 or 1000+500, and not {text:?}"),
    }
}

/// Returns the difference and the script of each seed that differs.
fn compare_batch(version: &str, way: Way, seeds: &[u64]) -> Vec<(u64, String, String)> {
    let upstream = |(number, seed): (u8, &u64)| Upstream {
        number,
        port: PORT,
        hostname: Some(format!("seed-{seed}")),
        // Between pods the router must keep the caller's version without being told.
        declares_h2c: version == "http2" && (way == Way::Gateway || !seed.is_multiple_of(4)),
    };
    let upstreams: Vec<_> = (1..=u8::MAX).zip(seeds).map(upstream).collect();
    let setup = Setup::new(&upstreams);
    let play = |way: Way| -> Vec<Report> {
        // The rig's namespace holds every backend address, and has no route out.
        // Another test's child holds a copy of the listener before this one, from its fork to its exec.
        let listener = wait_for("the port is free", || TcpListener::bind((Ipv4Addr::UNSPECIFIED, PORT)).ok());
        socket2::SockRef::from(&listener).listen(4096).unwrap();
        let case = |(seed, it): (_, &Upstream)| format!("{seed},{},{}", it.backend().ip(), it.address(way));
        let mut command = setup.client(way, go_peer("exchanges"));
        command.arg(version).args(seeds.iter().zip(&upstreams).map(case)).stdin(OwnedFd::from(listener));
        let reports: Vec<_> = serde_json::from_str(&run(&mut command)).unwrap();
        assert_eq!(reports.len(), seeds.len());
        reports
    };
    let (direct, routed) = (play(Way::Direct), play(way));
    let differing = seeds.iter().zip(direct).zip(routed).filter_map(|((&seed, direct), routed)| {
        let script = direct.script.join("\n");
        let stuck = direct.seen.iter().find(|line| line.starts_with("STUCK"));
        assert_eq!(stuck, None, "the script of seed {seed} fails even without a router:\n{script}");
        Some((seed, difference(way, &direct.seen, &routed.seen)?, script))
    });
    differing.collect()
}

fn compare(version: &str, way: Way, usual_count: u64) {
    let seeds: Vec<_> = seeds(usual_count).collect();
    let mut failed = Vec::new();
    for batch in seeds.chunks(SEEDS_PER_RIG) {
        // A rig takes over the thread that makes it.
        let differing = std::thread::scope(|scope| scope.spawn(|| compare_batch(version, way, batch)).join().unwrap());
        for (seed, difference, script) in differing {
            eprintln!("NODEWAY_SEEDS={seed} differs, {difference}");
            if failed.len() < SCRIPTS_SHOWN {
                eprintln!("Its script:\n{script}\n");
            }
            failed.push(seed);
        }
    }
    assert!(failed.is_empty(), "{} of {} seeds differ: {failed:?}", failed.len(), seeds.len());
}

#[test]
fn scripts_see_the_same_in_two_direct_runs() {
    compare("http1", Way::Direct, 200);
    compare("http2", Way::Direct, 60);
}

#[test]
fn http1_is_the_same_through_a_service() {
    compare("http1", Way::Service, 200);
}

#[test]
fn http1_is_the_same_through_a_gateway() {
    compare("http1", Way::Gateway, 200);
}

#[test]
fn http2_is_the_same_through_a_service() {
    compare("http2", Way::Service, 60);
}

#[test]
fn http2_is_the_same_through_a_gateway() {
    compare("http2", Way::Gateway, 60);
}
