//! What the connect hook adds to a connection that is not proxied.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nodeway_tests::{Client, PodSpec};

use crate::manifests::{self, endpoints, service};
use crate::report::{Runs, table, together};
use crate::stage::Stage;
use crate::{Args, Part};

/// In one round. They are short, so that every case meets the same spells of the machine's speed.
const TURNS: usize = 20;
const CONNECTS_A_TURN: usize = 100;
const PLAIN: Ipv4Addr = Ipv4Addr::new(10, 96, 201, 1);
const PINNED: Ipv4Addr = Ipv4Addr::new(10, 96, 201, 2);
const PORT: u16 = 7000;

pub fn run(args: &Args) -> Result<()> {
    if !args.wants(Part::Connect) {
        return Ok(());
    }
    let stage = Stage::new()?;
    let unhooked = stage.rig.pod_with(PodSpec { cgroup: Some(|_| "../unhooked".into()), ..PodSpec::default() });
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, PORT))?;
    let pinned = service("pinned", PINNED, ", sessionAffinity: ClientIP") + &endpoints("pinned", "stable");
    let pinned =
        pinned.replace("port: 80}", &format!("port: {PORT}}}")).replace("port: 8080}", &format!("port: {PORT}}}"));
    let _router = stage.router(&(manifests::canary() + &service("plain", PLAIN, "") + &pinned)).start();

    let cases = [
        ("No hook", unhooked.to((PLAIN, PORT))),
        ("A Service with no route", stage.client((PLAIN, PORT).into())),
        ("Source-IP affinity in the kernel", stage.client((PINNED, PORT).into())),
    ];
    let results = together(cases.len(), args.rounds * 3, |order| {
        let mut times = vec![Runs::default(); order.len()];
        for _ in 0..TURNS {
            for (&case, times) in order.iter().zip(&mut times) {
                take_turn(&cases[case].1, &listener, times)?;
            }
        }
        Ok(times.iter().map(|times| [times.median()]).collect())
    })?;
    let rows = cases
        .iter()
        .zip(&results)
        .map(|((name, _), [runs])| vec![(*name).to_owned(), runs.show(2), runs.over(&results[0][0]).show(2)]);
    table("connect()", &["Destination", "Time in the call, µs", "Against no hook"], rows);
    Ok(())
}

/// The handshake crosses a veth pair on the same core, so it is over when the call returns.
fn take_turn(client: &Client, listener: &TcpListener, times: &mut Runs) -> Result<()> {
    let target: SocketAddr = client.target();
    for _ in 0..CONNECTS_A_TURN {
        let socket = client.socket()?;
        // A reset leaves no TIME_WAIT behind to slow the later choices of a port.
        socket.set_linger(Some(Duration::ZERO))?;
        let (address, began) = (target.into(), Instant::now());
        socket.connect(&address)?;
        times.0.push(began.elapsed().as_secs_f64() * 1e6);
        let reached = listener.accept()?.0.local_addr()?;
        ensure!((reached == target) != (target.ip() == PINNED), "a connection to {target} reached {reached}");
    }
    Ok(())
}
