//! Client pods: a network namespace, a veth pair to the node, and a process in a `pod<uid>` cgroup.

use std::fs;
use std::io::{self, IoSliceMut, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Deref;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};

use crate::client::Client;
use crate::config::{NODE_NAME, merge, new_uid};
use crate::node::{Node, Range, built, enter, ip};
use crate::wait::{eventually, lock};

/// How a pod differs from the usual.
#[derive(Clone, Default)]
pub struct PodSpec {
    /// A JSON merge patch for its manifest, such as `json!({"metadata": {"namespace": "shop"}})`.
    pub patch: Value,
    /// Its cgroup's path below `kubepods`, given its uid. By default `pod<uid>`.
    pub cgroup: Option<fn(&str) -> String>,
    /// A stopped pod whose addresses it takes over.
    pub addresses_of: Option<Pod>,
}

/// A handle on a pod, which lives until [`Pod::stop`] or the end of the rig. As a [`Client`] it dials `web`.
#[derive(Clone)]
pub struct Pod {
    pub name: String,
    pub uid: String,
    pub ip: Ipv4Addr,
    pub ip6: Ipv6Addr,
    /// The process that holds its namespace and makes its sockets.
    pub pid: u32,
    pub cgroup: PathBuf,
    /// The Pod object, as JSON.
    pub manifest: Arc<String>,
    number: u16,
    pub(crate) process: Arc<PodProcess>,
    client: Client,
}

impl Pod {
    pub(crate) fn start(node: &Node, number: u16, spec: PodSpec) -> Result<Pod> {
        let (name, uid) = (format!("client-{number}"), new_uid());
        let (ip4, ip6) = match &spec.addresses_of {
            Some(earlier) => (earlier.ip, earlier.ip6),
            None => (Range::Pods.v4(number), Range::Pods.v6(number)),
        };
        let below = spec.cgroup.map_or_else(|| format!("pod{uid}"), |path| path(&uid));
        let cgroup = node.cgroup.join("kubepods").join(below);
        fs::create_dir_all(&cgroup)?;

        let (mut channel, theirs) = UnixStream::pair()?;
        let child = Command::new(built("rig-helper")?).arg("pod").arg(&cgroup).stdin(OwnedFd::from(theirs)).spawn()?;
        let pid = child.id();
        channel.read_exact(&mut [0]).context("the pod's process made no namespace")?;
        plug_in(number, pid, ip4, ip6)?;
        channel.write_all(b".")?;
        channel.read_exact(&mut [0]).context("the pod's process did not join its cgroup")?;

        let mut manifest = json!({
            "apiVersion": "v1",
            "kind": "Pod",
            "metadata": {"name": name, "namespace": "default", "uid": uid},
            "spec": {"nodeName": NODE_NAME, "containers": [{"name": "app", "image": "app"}]},
            "status": {"phase": "Running", "podIP": ip4, "podIPs": [{"ip": ip4}, {"ip": ip6}]},
        });
        merge(&mut manifest, &spec.patch);
        let process = Arc::new(PodProcess(Mutex::new(Some((child, channel)))));
        let client = Client::in_pod(process.clone());
        let manifest = Arc::new(manifest.to_string());
        Ok(Pod { name, uid, ip: ip4, ip6, pid, cgroup, manifest, number, process, client })
    }

    /// A command, such as curl, that runs inside the pod.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        enter(&self.cgroup, &self.netns(), program.as_ref())
    }

    pub fn netns(&self) -> PathBuf {
        format!("/proc/{}/ns/net", self.pid).into()
    }

    /// Ends its processes and removes its cgroup. The next config that is written no longer has it.
    ///
    /// The veth pair is left to go with the namespace, so [`Pod::namespace_exists`] can tell when that has gone.
    pub fn stop(&self) {
        if self.process.end() {
            fs::write(self.cgroup.join("cgroup.kill"), "1").expect("the pod's cgroup exists");
            eventually("the pod's cgroup is empty", || fs::remove_dir(&self.cgroup).is_ok());
        }
    }

    /// Whether anything, a socket for one, still keeps its network namespace alive.
    pub fn namespace_exists(&self) -> bool {
        let links = fs::read_to_string("/proc/thread-self/net/dev").expect("/proc is mounted");
        links.lines().any(|line| line.trim_start().starts_with(&format!("veth{}:", self.number)))
    }

    pub(crate) fn is_running(&self) -> bool {
        lock(&self.process.0).is_some()
    }

    pub(crate) fn end_process(&self) {
        self.process.end();
    }
}

impl Deref for Pod {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

/// The links are routed, since a bridge takes only 1,023 ports. They do without ARP, since all namespaces of a
/// machine share one small neighbour table; that works because both ends have the same hardware address.
fn plug_in(number: u16, pid: u32, ip4: Ipv4Addr, ip6: Ipv6Addr) -> Result<()> {
    const MAC: &str = "02:00:00:00:00:01";
    // The kernel may wait a second before it uses a veth whose two ends have the same index.
    let index = 1000 + u32::from(number);
    let node_side = format!(
        "link add veth{number} index {index} address {MAC} type veth peer name eth0 address {MAC} netns {pid}
         link set veth{number} arp off addrgenmode none
         link set veth{number} up
         route replace {ip4} dev veth{number}
         route replace {ip6} dev veth{number}\n"
    );
    let pod_side = format!(
        "link set lo up
         link set eth0 arp off addrgenmode none
         link set eth0 up
         address add {ip4}/32 dev eth0
         address add {ip6}/128 dev eth0 nodad
         route add 10.0.0.0/8 dev eth0
         route add fd00::/16 dev eth0\n"
    );
    ip(Command::new("ip"), &node_side)?;
    let mut inside = Command::new("nsenter");
    inside.arg(format!("--net=/proc/{pid}/ns/net")).arg("ip");
    ip(inside, &pod_side)
}

/// A TCP socket for `address`, made in a pod or else by the calling thread.
pub(crate) fn socket_in(pod: Option<&PodProcess>, address: SocketAddr) -> io::Result<Socket> {
    let domain = Domain::for_address(address);
    pod.map_or_else(|| Socket::new(domain, Type::STREAM, None), |pod| pod.socket(domain))
}

/// The pod's one long-lived process, and the channel over which it hands out sockets.
pub(crate) struct PodProcess(Mutex<Option<(Child, UnixStream)>>);

impl PodProcess {
    fn socket(&self, domain: Domain) -> io::Result<Socket> {
        let mut running = lock(&self.0);
        let (_, channel) = running.as_mut().ok_or_else(|| io::Error::other("the pod has stopped"))?;
        channel.write_all(&[u8::try_from(i32::from(domain)).map_err(io::Error::other)?])?;
        let mut space = [0; rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        recvmsg(&*channel, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)?;
        channel.read_exact(&mut [0])?;
        let descriptor = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
            _ => None,
        });
        descriptor.map(Socket::from).ok_or_else(|| io::Error::other("the pod sent no socket"))
    }

    /// Returns whether it was still running.
    fn end(&self) -> bool {
        let Some((mut child, channel)) = lock(&self.0).take() else { return false };
        drop(channel);
        child.wait().is_ok()
    }
}
