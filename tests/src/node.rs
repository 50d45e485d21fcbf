//! What a rig takes from the machine: namespaces, a cgroup, a bpffs and a folder. None is shared with another rig.

use std::fs::{self, File};
use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// A range of the rig's addresses: `10.N.0.0/16` and `fd00:N::/64`.
#[derive(Clone, Copy)]
pub(crate) enum Range {
    Services = 96,
    Pods = 244,
    Backends = 245,
}

impl Range {
    pub(crate) fn v4(self, host: u16) -> Ipv4Addr {
        let [high, low] = host.to_be_bytes();
        Ipv4Addr::new(10, self as u8, high, low)
    }

    pub(crate) fn v6(self, host: u16) -> Ipv6Addr {
        format!("fd00:{}::{host:x}", self as u8).parse().expect("a well-formed address")
    }
}

const NETWORK: &str = "\
    link set lo up
    address add 10.244.0.1/32 dev lo
    address add fd00:244::1/128 dev lo nodad
    route add local 10.96.0.0/16 dev lo
    route add local 10.245.0.0/16 dev lo
    route add local fd00:96::/64 dev lo
    route add local fd00:245::/64 dev lo
";

pub(crate) struct Node {
    pub(crate) dir: PathBuf,
    /// Holds `kubepods`, where the hooks attach, and `system`, for the routers.
    pub(crate) cgroup: PathBuf,
    netns: File,
    janitor: Child,
}

impl Node {
    /// Moves the calling thread into new network and mount namespaces.
    pub(crate) fn new() -> Result<Node> {
        if let Some(missing) = missing_privileges() {
            anyhow::bail!("{missing}");
        }
        let helper = built("rig-helper")?;
        let hierarchy = cgroup2_mount()?;
        // Rigs in parallel threads share one process, and so one limit.
        let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?;

        unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS).context("cannot make namespaces")?;
        mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)
            .context("cannot make the mounts private")?;
        ip(Command::new("ip"), NETWORK)?;
        // Unlike IPv4, IPv6 does not let a server bind an address that only a local route covers.
        fs::write("/proc/sys/net/ipv6/ip_nonlocal_bind", "1").context("the rig needs IPv6")?;
        for forwarding in ["ipv4/ip_forward", "ipv6/conf/all/forwarding"] {
            fs::write(Path::new("/proc/sys/net").join(forwarding), "1").context("cannot route between pods")?;
        }
        let netns = File::open("/proc/thread-self/ns/net")?;

        let dir = tempfile::Builder::new().prefix("nodeway-rig-").tempdir()?;
        let cgroup = hierarchy.join(dir.path().file_name().context("a folder without a name")?);
        for name in ["bpf", "config", "state"] {
            fs::create_dir(dir.path().join(name))?;
        }
        mount(Some("bpf"), &dir.path().join("bpf"), Some("bpf"), MsFlags::empty(), None::<&str>)
            .context("cannot mount a bpffs")?;
        fs::create_dir(&cgroup).with_context(|| format!("cannot make the cgroup {}", cgroup.display()))?;

        // In a process group of its own, where Ctrl-C does not reach it.
        let mut janitor = Command::new(helper);
        janitor.arg("janitor").args([&cgroup, dir.path()]).stdin(Stdio::piped()).process_group(0);
        let node = Node { janitor: janitor.spawn()?, dir: dir.keep(), cgroup, netns };
        for name in ["kubepods", "system"] {
            fs::create_dir(node.cgroup.join(name))?;
        }
        Ok(node)
    }

    /// A command that runs on the node, and ends with the rig at the latest.
    pub(crate) fn command(&self, program: &Path) -> Command {
        let netns = format!("/proc/{}/fd/{}", std::process::id(), self.netns.as_raw_fd());
        enter(&self.cgroup.join("system"), netns.as_ref(), program)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        // `wait` closes the janitor's input first, which is its cue.
        let cleaned = self.janitor.wait().is_ok_and(|status| status.success());
        assert!(cleaned || std::thread::panicking(), "the rig left {} behind", self.cgroup.display());
    }
}

/// Says what this process lacks for making a rig, if anything.
pub fn missing_privileges() -> Option<&'static str> {
    const NET_ADMIN_AND_SYS_ADMIN: u64 = 1 << 12 | 1 << 21;
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    (effective.unwrap_or(0) & NET_ADMIN_AND_SYS_ADMIN != NET_ADMIN_AND_SYS_ADMIN).then_some(
        "making network namespaces and loading eBPF needs root on Linux, with CAP_SYS_ADMIN and CAP_NET_ADMIN: \
         `cargo xtask` uses sudo for it, and a container must be privileged",
    )
}

fn cgroup2_mount() -> Result<PathBuf> {
    let mounts = fs::read_to_string("/proc/thread-self/mounts")?;
    let found = mounts.lines().find_map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
        [_, path, "cgroup2", ..] => Some(PathBuf::from(path)),
        _ => None,
    });
    found.context("cgroup v2 is not mounted: try `mount -t cgroup2 none /sys/fs/cgroup/unified`")
}

/// Finds a program of this workspace. Cargo puts it beside `xtask`, and one folder above a test.
pub(crate) fn built(name: &str) -> Result<PathBuf> {
    let this = std::env::current_exe()?;
    let found = this.ancestors().skip(1).take(2).map(|dir| dir.join(name)).find(|path| path.is_file());
    found.with_context(|| format!("{name} is not built: run `cargo build --workspace`"))
}

pub(crate) fn enter(cgroup: &Path, netns: &Path, program: &Path) -> Command {
    let mut command = Command::new(built("rig-helper").expect("the rig was made with it"));
    command.arg("enter").args([cgroup, netns, program]).stdin(Stdio::null());
    // There is no way out of the rig, least of all to the user's HTTP proxy.
    for name in ["http_proxy", "https_proxy", "all_proxy"] {
        command.env_remove(name).env_remove(name.to_uppercase());
    }
    command
}

/// Feeds a script to `ip`, which `command` starts.
pub(crate) fn ip(mut command: Command, script: &str) -> Result<()> {
    command.args(["-batch", "-"]).stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().context("cannot run `ip`: install iproute2")?;
    child.stdin.take().context("no pipe to `ip`")?.write_all(script.as_bytes())?;
    let output = child.wait_with_output()?;
    ensure!(output.status.success(), "ip: {}in\n{script}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

/// Runs a command that must succeed, and returns what it printed.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "{command:?}: {}\n{stdout}{stderr}", output.status);
    stdout.into_owned()
}
