//! The rate of one large HTTP/2 response beside quiet streams, from a backend that is a round trip of 10 ms away.

use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use nodeway_tests::{Pod, eventually, go_peer, run as output_of};

use crate::manifests::{self, FRONT};
use crate::report::{interleave, table};
use crate::stage::{GRPC_PORT, H2C_PORT, Process, Stage};
use crate::{Args, Part};

const FAR: Ipv4Addr = Ipv4Addr::new(10, 246, 0, 1);
const DELAY_EACH_WAY: &str = "5ms";
const QUIET_STREAMS: [usize; 2] = [0, 1000];
/// A round of quiet streams takes ten seconds to open over this link.
const MAX_ROUNDS: u32 = 3;

pub fn run(args: &Args) -> Result<()> {
    if !args.wants(Part::Delay) {
        return Ok(());
    }
    let stage = Stage::new()?;
    let far = stage.rig.pod();
    let _link = link(&stage, &far)?;
    let ports = [H2C_PORT, GRPC_PORT].map(|port| format!(":{port}"));
    let _backend = Process(far.command(go_peer("load")).arg("serve").args(ports).spawn()?);
    let direct = SocketAddr::from((FAR, H2C_PORT));
    eventually("the backend answers", || stage.client(direct).try_send("/").is_ok());
    let _router = stage.router(&manifests::forward_h2c_to(FAR)).start();

    let addresses = [direct, (FRONT, 81).into()];
    let mut rows = Vec::new();
    for quiet in QUIET_STREAMS {
        let measure = |index: usize| Ok([download(&stage.pod, addresses[index], quiet, args.seconds)?]);
        let rates = interleave(addresses.len(), args.rounds.min(MAX_ROUNDS), measure)?;
        let [direct] = &rates[0];
        let [routed] = &rates[1];
        rows.push(vec![quiet.to_string(), direct.show(0), routed.show(0), routed.over(direct).show(2)]);
    }
    let heading = ["Quiet streams", "Direct, MiB/s", "Nodeway, MiB/s", "Against direct"];
    table("A large HTTP/2 response over a round trip of 10 ms", &heading, rows);
    Ok(())
}

/// Gives `far` the address [`FAR`], which other pods reach only through the delay.
fn link(stage: &Stage, far: &Pod) -> Result<Process> {
    let mut command = stage.rig.command(go_peer("load"));
    command.args(["-d", DELAY_EACH_WAY, "link", "near", "far"]).stdout(Stdio::piped());
    let mut link = Process(command.spawn()?);
    BufReader::new(link.0.stdout.take().context("no pipe from the link")?).read_line(&mut String::new())?;

    let ip = |mut command: Command, line: &str| output_of(command.args(line.split(' ')));
    // Jumbo frames on the whole path keep the link's own CPU time small. Larger packets would not do: with only one of them
    // in its first window, Linux may never grow a receive buffer.
    let pod_veth = output_of(stage.rig.command("ip").args(["route", "show", &stage.pod.ip.to_string()]));
    let pod_veth = pod_veth.split(' ').nth(2).context("the pod has no route")?;
    ip(stage.pod.command("ip"), "link set eth0 mtu 9000");
    ip(stage.rig.command("ip"), &format!("link set {pod_veth} mtu 9000"));
    ip(stage.rig.command("ip"), &format!("link set far netns {}", far.pid));
    ip(stage.rig.command("ip"), "link set near mtu 9000 txqueuelen 10000 up");
    ip(stage.rig.command("ip"), &format!("route add {FAR} dev near"));
    ip(far.command("ip"), "link set far mtu 9000 txqueuelen 10000 up");
    ip(far.command("ip"), &format!("address add {FAR}/32 dev far"));
    ip(far.command("ip"), &format!("route add {} dev far", stage.pod.ip));
    Ok(link)
}

/// In MiB a second.
fn download(pod: &Pod, address: SocketAddr, quiet: usize, seconds: u32) -> Result<f64> {
    let mut load = pod.command(go_peer("load"));
    load.args(["-n", &quiet.to_string(), "-d", &format!("{seconds}s"), "download", &address.to_string()]);
    Ok(output_of(&mut load).trim().parse::<f64>()? / f64::from(1 << 20))
}
