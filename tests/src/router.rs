//! A router under test: starting it, signalling it, and reading its log, its admin port and its use of resources.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::{Child, ExitStatus};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use nix::sys::signal::Signal;
use nix::unistd::Pid;

use crate::client::Client;
use crate::config::NODE_NAME;
use crate::node::built;
use crate::process::{self, has_ended, has_stopped, process_tree, status_field, threads};
use crate::rig::Rig;
use crate::wait::{eventually, lock, wait_for};

/// The program under test: `NODEWAY_BIN`, or else the one that Cargo built along with the caller.
pub fn nodeway_binary() -> PathBuf {
    match std::env::var_os("NODEWAY_BIN") {
        Some(path) => path.into(),
        None => built("nodeway").unwrap_or_else(|error| panic!("{error:#}")),
    }
}

/// A `nodeway run` that has not started yet.
#[must_use]
pub struct Launch<'a> {
    rig: &'a Rig,
    wrapper: Vec<OsString>,
    binary: Option<PathBuf>,
    datapath: bool,
    args: Vec<OsString>,
    omitted: Vec<&'static str>,
    env: Vec<(OsString, OsString)>,
}

impl<'a> Launch<'a> {
    pub(crate) fn new(rig: &'a Rig, datapath: bool) -> Launch<'a> {
        Launch {
            rig,
            wrapper: Vec::new(),
            binary: None,
            datapath,
            args: Vec::new(),
            omitted: Vec::new(),
            env: Vec::new(),
        }
    }

    /// Adds a flag. One that the rig would give, such as `--config` or `--workers`, takes the place of the rig's.
    pub fn flag(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.args.extend([name.into(), value.as_ref().into()]);
        self
    }

    /// Adds a flag that takes no value.
    pub fn switch(mut self, name: &str) -> Self {
        self.args.push(name.into());
        self
    }

    /// Leaves out a flag that the rig would give.
    pub fn without(mut self, name: &'static str) -> Self {
        self.omitted.push(name);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.env.push((name.into(), value.as_ref().into()));
        self
    }

    pub fn binary(mut self, path: impl Into<PathBuf>) -> Self {
        self.binary = Some(path.into());
        self
    }

    /// Runs it through a program that ends in `exec`, such as `prlimit`, `setpriv` or `taskset`.
    pub fn under(mut self, wrapper: &[&str]) -> Self {
        self.wrapper = wrapper.iter().map(OsString::from).collect();
        self
    }

    /// Whether it gets `--cgroup` and `--bpffs`.
    pub fn datapath(mut self, datapath: bool) -> Self {
        self.datapath = datapath;
        self
    }

    /// Starts it and waits until it is ready.
    #[track_caller]
    pub fn start(self) -> Router {
        let router = self.spawn();
        router.wait_ready();
        router
    }

    /// Starts it without waiting.
    pub fn spawn(self) -> Router {
        let rig = self.rig;
        let mut line = self.wrapper;
        line.extend([self.binary.unwrap_or_else(nodeway_binary).into(), "run".into()]);
        rig.adopt(|number| {
            let given = self.args.iter().skip_while(|arg| *arg != "--admin").nth(1);
            let admin = given.and_then(|address| address.to_str()?.parse().ok());
            let admin = admin.unwrap_or(SocketAddr::from((Ipv4Addr::LOCALHOST, 9901 + number)));
            let mut usual: Vec<(&str, OsString)> = vec![
                ("--config", rig.config_dir().into()),
                ("--node-name", NODE_NAME.into()),
                ("--state-dir", rig.state_dir().into()),
                ("--admin", admin.to_string().into()),
                // The same on every machine, and enough for workers to disagree.
                ("--workers", "2".into()),
            ];
            if self.datapath {
                usual.extend([("--cgroup", rig.cgroup().into()), ("--bpffs", rig.bpffs().into())]);
            }
            usual.retain(|(name, _)| !self.omitted.contains(name) && !self.args.iter().any(|arg| arg == name));
            line.extend(usual.into_iter().flat_map(|(name, value)| [name.into(), value]).chain(self.args));

            let log_path = rig.dir().join(format!("router-{number}.log"));
            let log = || File::options().create(true).append(true).open(&log_path).expect("the log can be written");
            let mut command = rig.command(&line[0]);
            command.args(&line[1..]).envs(self.env).stdout(log()).stderr(log());
            let child = command.spawn().expect("the rig's helper runs");
            Router { pid: child.id(), admin, log_path, child: Arc::new(Mutex::new(child)) }
        })
    }
}

/// A handle on a router, which runs until it is told otherwise or the rig ends.
#[derive(Clone)]
pub struct Router {
    /// The agent's.
    pub pid: u32,
    pub admin: SocketAddr,
    log_path: PathBuf,
    child: Arc<Mutex<Child>>,
}

impl Router {
    #[track_caller]
    pub fn wait_ready(&self) {
        eventually("the router is ready", || {
            assert_eq!(self.exit_status(), None, "the router ended before it was ready");
            self.admin().try_send("/readyz").is_ok_and(|reply| reply.status == 200)
        });
    }

    /// A client of its admin port.
    pub fn admin(&self) -> Client {
        Client::on_node(self.admin).host(&self.admin.to_string())
    }

    pub fn metrics(&self) -> String {
        self.admin().get("/metrics").text()
    }

    /// The sum of the samples named `name` whose labels hold each of `labels`, such as `code="200"`.
    pub fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        let value = |line: &str| {
            let (series, value) = line.strip_prefix(name)?.rsplit_once(' ')?;
            let wanted = (series.is_empty() || series.starts_with('{')) && labels.iter().all(|l| series.contains(l));
            value.parse::<f64>().ok().filter(|_| wanted)
        };
        self.metrics().lines().filter_map(value).sum()
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log_path).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        eventually(&format!("the router logs {text:?}"), || self.log().contains(text));
    }

    pub(crate) fn print_log(&self) {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        let state = self.exit_status().map_or("running".to_owned(), |status| status.to_string());
        eprintln!("--- end of the log of router {} ({state})", self.pid);
        eprintln!("{}", lines[lines.len().saturating_sub(40)..].join("\n"));
    }

    /// Waits until there is a proxy process.
    #[track_caller]
    pub fn proxy_pid(&self) -> u32 {
        wait_for("a proxy process runs", || process_tree(self.pid).into_iter().skip(1).find(|&pid| !has_ended(pid)))
    }

    /// Whether the thread that writes the eBPF maps waits for work, or cannot work. Queuing a change wakes it.
    pub(crate) fn datapath_is_idle(&self) -> bool {
        let read = |thread: &PathBuf, name| fs::read_to_string(thread.join(name)).unwrap_or_default();
        let is_busy = |thread: PathBuf| {
            let is_stopped = read(&thread, "status").contains("(stopped)");
            read(&thread, "comm") == "datapath\n" && !is_stopped && !read(&thread, "wchan").contains("poll")
        };
        !threads(self.pid).any(is_busy)
    }

    /// Signals both of its processes.
    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        let proxies = process_tree(self.pid).split_off(1);
        self.signal_agent(signal);
        // The proxy may have ended already, if the signal ends the agent.
        proxies.into_iter().for_each(|pid| _ = send(pid, signal));
    }

    #[track_caller]
    pub fn signal_agent(&self, signal: Signal) {
        assert_eq!(self.exit_status(), None, "the router has ended, and cannot get {signal}");
        send(self.pid, signal).expect("a child can be signalled");
    }

    #[track_caller]
    pub fn signal_proxy(&self, signal: Signal) {
        send(self.proxy_pid(), signal).expect("the proxy can be signalled");
    }

    /// `kill -9` of the agent, and waits until both processes are gone.
    pub fn kill(&self) {
        if self.exit_status().is_none() {
            let all = process_tree(self.pid);
            let _ = lock(&self.child).kill();
            eventually("the router is gone", || all.iter().all(|&pid| has_ended(pid)) && self.exit_status().is_some());
        }
    }

    /// `kill -9` of the proxy, and waits until it is gone.
    #[track_caller]
    pub fn kill_proxy(&self) {
        let proxy = self.proxy_pid();
        send(proxy, Signal::SIGKILL).expect("the proxy can be signalled");
        eventually("the proxy is gone", || has_ended(proxy));
    }

    /// SIGTERM, and waits until it has drained.
    #[track_caller]
    pub fn terminate(&self) -> ExitStatus {
        self.signal_agent(Signal::SIGTERM);
        self.wait_exit()
    }

    #[track_caller]
    pub fn wait_exit(&self) -> ExitStatus {
        wait_for("the router exits", || self.exit_status())
    }

    pub fn exit_status(&self) -> Option<ExitStatus> {
        lock(&self.child).try_wait().expect("a child can be waited for")
    }

    /// This and the figures below count both processes.
    pub fn descriptors(&self) -> usize {
        process_tree(self.pid).into_iter().map(process::descriptors).sum()
    }

    /// Its resident heap and stacks. Pages of the program are left out: they grow as code first runs.
    pub fn memory_kib(&self) -> u64 {
        self.status_kib("RssAnon")
    }

    /// The most that it has ever had resident.
    pub fn peak_memory_kib(&self) -> u64 {
        self.status_kib("VmHWM")
    }

    /// The time that its living threads have spent running.
    pub fn cpu_time(&self) -> Duration {
        let nanos =
            |thread: PathBuf| fs::read_to_string(thread.join("schedstat")).ok()?.split(' ').next()?.parse().ok();
        let times: Vec<u64> = process_tree(self.pid).into_iter().flat_map(threads).filter_map(nanos).collect();
        assert!(!times.is_empty(), "the router has ended, or this kernel has no /proc/PID/schedstat");
        Duration::from_nanos(times.iter().sum())
    }

    fn status_kib(&self, field: &str) -> u64 {
        let kib = |pid| status_field(pid, field)?.trim_end_matches(" kB").parse::<u64>().ok();
        process_tree(self.pid).into_iter().map(|pid| kib(pid).expect("the router is running")).sum()
    }
}

/// After SIGSTOP it waits until the process has stopped: its other threads run on until one has taken the signal.
fn send(pid: u32, signal: Signal) -> nix::Result<()> {
    nix::sys::signal::kill(Pid::from_raw(pid.cast_signed()), signal)?;
    eventually("the process has stopped", || signal != Signal::SIGSTOP || has_stopped(pid));
    Ok(())
}
