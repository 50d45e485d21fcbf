//! What every measurement stands on: a node, a client pod, an nginx backend, and a core for each side.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::Pid;
pub use nodeway_tests::Process;
use nodeway_tests::process::{process_tree, threads};
use nodeway_tests::{Client, Launch, Pod, Rig, eventually, go_peer};

pub const HTTP1_PORT: u16 = 8080;
pub const H2C_PORT: u16 = 8081;
/// Those of the Go backend, which every pod shares.
pub const STREAMS_PORT: u16 = 8082;
pub const GRPC_PORT: u16 = 8083;
/// The backend pods, which are servers of one nginx.
pub const BACKENDS: [(&str, Ipv4Addr); 4] = [
    ("stable-1", Ipv4Addr::new(10, 245, 0, 1)),
    ("stable-2", Ipv4Addr::new(10, 245, 0, 2)),
    ("canary-1", Ipv4Addr::new(10, 245, 0, 3)),
    ("canary-2", Ipv4Addr::new(10, 245, 0, 4)),
];

/// Those of the main thread, which is never pinned.
fn cores() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(Pid::this())?;
    Ok((0..CpuSet::count()).filter(|core| allowed.is_set(*core) == Ok(true)).collect())
}

pub fn check_cores() -> Result<()> {
    ensure!(cores()?.len() >= 2, "the benchmark needs two cores: one for the proxy, one for the load");
    Ok(())
}

pub struct Stage {
    /// nginx, and the Go backend.
    backends: [Process; 2],
    pub pod: Pod,
    /// As `taskset` takes them.
    pub proxy_core: String,
    pub both_cores: String,
    pub rig: Rig,
}

impl Stage {
    /// Pins the calling thread, and so all that it starts, to the load's core.
    pub fn new() -> Result<Stage> {
        let cores = cores()?;
        let (proxy_core, load_core) = (cores[0], cores[cores.len() - 1]);
        let mut only = CpuSet::new();
        only.set(load_core)?;
        sched_setaffinity(Pid::from_raw(0), &only)?;

        let rig = Rig::try_new()?;
        fs::set_permissions(rig.dir(), fs::Permissions::from_mode(0o755))?;
        fs::write(rig.dir().join("large"), vec![b'x'; 1 << 20])?;
        let server = |(name, ip): (&str, Ipv4Addr)| {
            let service = name.split('-').next().unwrap_or(name);
            let text = include_str!("peers/backend-server.conf").replace("@NAME@", name).replace("@SERVICE@", service);
            text.replace("@IP@", &ip.to_string())
        };
        let config = include_str!("peers/backend.conf").replace("@SERVERS@", &BACKENDS.map(server).concat());
        let backend = Process(nginx(rig.command("nginx"), &rig, "backend.conf", &config)?.spawn()?);
        let ports = [STREAMS_PORT, GRPC_PORT].map(|port| format!(":{port}"));
        let go = Process(rig.command(go_peer("load")).arg("serve").args(ports).spawn()?);
        for port in [HTTP1_PORT, STREAMS_PORT] {
            eventually("the backend answers", || Client::on_node((BACKENDS[0].1, port).into()).try_send("/").is_ok());
        }
        let both_cores = format!("{proxy_core},{load_core}");
        Ok(Stage { backends: [backend, go], pod: rig.pod(), proxy_core: proxy_core.to_string(), both_cores, rig })
    }

    /// Nodeway with one worker, and all its threads on the proxy's core.
    pub fn router(&self, yaml: &str) -> Launch<'_> {
        self.rig.write("");
        self.rig.put(&self.rig.config_dir().join("bench.yaml"), yaml);
        self.rig.router().flag("--workers", "1").under(&["taskset", "-c", &self.proxy_core])
    }

    /// A command on the proxy's core, in the client pod's network. Its bytes take the same way as Nodeway's.
    pub fn beside_the_pod(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = self.rig.command("nsenter");
        command.arg(format!("--net={}", self.pod.netns().display()));
        command.args(["taskset", "-c", &self.proxy_core]).arg(program).stdout(Stdio::null());
        command
    }

    pub fn nginx_pid(&self) -> u32 {
        self.backends[0].0.id()
    }

    /// Spins on these cores whenever nothing else would run. A virtual core that halts can take milliseconds to be
    /// given back, which would drown the proxies' own latency.
    pub fn keep_awake(&self, cores: &str) -> Result<Vec<Process>> {
        let spin = |core: &str| {
            let mut command = self.rig.command("chrt");
            Ok(Process(
                command.args(["--idle", "0", "taskset", "-c", core, "sh", "-c", "while :; do :; done"]).spawn()?,
            ))
        };
        cores.split(',').map(spin).collect()
    }

    /// Makes `tls.pem`, an ECDSA P-256 key and its certificate, and returns its text.
    pub fn certificate(&self) -> Result<String> {
        let line = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=bench -keyout - -out -";
        let output = Command::new("openssl").args(line.split(' ')).output().context("cannot run openssl")?;
        ensure!(output.status.success(), "openssl failed: {}", String::from_utf8_lossy(&output.stderr));
        fs::write(self.rig.dir().join("tls.pem"), &output.stdout)?;
        Ok(String::from_utf8(output.stdout)?)
    }

    pub fn client(&self, to: SocketAddr) -> Client {
        self.pod.to(to)
    }
}

pub fn nginx(mut command: Command, rig: &Rig, name: &str, config: &str) -> Result<Command> {
    let path = rig.dir().join(name);
    fs::write(&path, config.replace("@DIR@", &rig.dir().to_string_lossy()))?;
    command.args(["-e", "stderr", "-p"]).arg(rig.dir()).arg("-c").arg(path);
    Ok(command)
}

/// The time that each thread of a process and its children has spent running, in the kernel too.
pub fn thread_times(pid: u32) -> Result<Vec<(String, Duration)>> {
    let mut times = Vec::new();
    for thread in process_tree(pid).into_iter().flat_map(threads) {
        let read = |name: &str| fs::read_to_string(thread.join(name)).ok();
        if let (Some(name), Some(stat)) = (read("comm"), read("schedstat")) {
            let nanos = stat.split(' ').next().context("an empty schedstat")?.parse()?;
            times.push((name.trim().to_owned(), Duration::from_nanos(nanos)));
        }
    }
    ensure!(!times.is_empty(), "process {pid} has ended, or this kernel has no /proc/PID/schedstat");
    Ok(times)
}

/// The time that a process and its children have spent running, with that of their threads that have ended.
pub fn cpu_time(pid: u32) -> Result<Duration> {
    let time = |pid: u32| clock_getcpuclockid(Pid::from_raw(pid as i32)).and_then(ClockId::now).map(Duration::from);
    process_tree(pid).into_iter().map(time).sum::<nix::Result<_>>().context("the process has ended")
}

/// The resident memory of a process and its children. A page of the program counts once for each that maps it.
pub fn resident_mib(pid: u32) -> Result<f64> {
    memory_mib(pid, "Rss:")
}

/// The same, with each shared page divided among the processes that map it.
pub fn proportional_mib(pid: u32) -> Result<f64> {
    memory_mib(pid, "Pss:")
}

fn memory_mib(pid: u32, field: &str) -> Result<f64> {
    let mib = |pid: u32| {
        let status = fs::read_to_string(format!("/proc/{pid}/smaps_rollup"))?;
        let kib = status.lines().find_map(|line| line.strip_prefix(field)).context("the process has ended")?;
        Ok(kib.trim_end_matches("kB").trim().parse::<f64>()? / 1024.0)
    };
    process_tree(pid).into_iter().map(mib).sum()
}
