//! The jobs of the rig that need a process of their own.
//!
//! - `pod CGROUP`: be a pod's process, and make its sockets.
//! - `enter CGROUP NETNS PROGRAM…`: run a program in a cgroup and a network namespace.
//! - `janitor CGROUP DIR`: remove a rig once its owner lets go of it or dies.

use std::fs::{self, File};
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::mount::{MntFlags, umount2};
use nix::sched::{CloneFlags, setns, unshare};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use socket2::{Domain, Socket, Type};

fn main() -> Result<()> {
    let args: Vec<_> = std::env::args_os().skip(1).collect();
    match args.as_slice() {
        [job, cgroup] if job == "pod" => pod(cgroup.as_ref()),
        [job, cgroup, netns, program, args @ ..] if job == "enter" => {
            setns(File::open(netns)?, CloneFlags::CLONE_NEWNET).context("cannot enter the network namespace")?;
            join(cgroup.as_ref())?;
            Err(Command::new(program).args(args).exec()).with_context(|| format!("cannot run {}", program.display()))
        }
        [job, cgroup, dir] if job == "janitor" => janitor(cgroup.as_ref(), dir.as_ref()),
        _ => bail!("this program is a part of the test rig, and not for use by hand"),
    }
}

fn join(cgroup: &Path) -> Result<()> {
    fs::write(cgroup.join("cgroup.procs"), "0").with_context(|| format!("cannot join {}", cgroup.display()))
}

/// A socket belongs for life to the cgroup and namespace of the process that made it, so the rig asks for its
/// sockets here, over standard input: one byte names the address family, and the answer carries the descriptor.
fn pod(cgroup: &Path) -> Result<()> {
    let mut rig = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut order = [0];

    // In a container runtime's order: the network is ready before a process shows up in the pod's cgroup.
    unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
    rig.write_all(b".")?;
    rig.read_exact(&mut order)?;
    join(cgroup)?;
    rig.write_all(b".")?;

    while rig.read_exact(&mut order).is_ok() {
        let socket = Socket::new(Domain::from(i32::from(order[0])), Type::STREAM, None)?;
        let descriptors = [socket.as_fd()];
        let mut space = [0; rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&descriptors));
        sendmsg(&rig, &[IoSlice::new(b".")], &mut control, SendFlags::empty())?;
        // The rig waits for this byte, or a copy held here could delay the close of a short connection.
        drop(socket);
        rig.write_all(b".")?;
    }
    Ok(())
}

/// Standard input closes however the owner ends, so one path serves a drop, a panic, Ctrl-C and `kill -9`.
fn janitor(cgroup: &Path, dir: &Path) -> Result<()> {
    io::copy(&mut io::stdin(), &mut io::sink())?;

    // A cgroup stays busy until its killed processes have finished exiting.
    let deadline = Instant::now() + Duration::from_secs(30);
    while let Err(error) = fs::write(cgroup.join("cgroup.kill"), "1").and_then(|()| remove_cgroup(cgroup)) {
        if Instant::now() > deadline {
            return Err(error).with_context(|| format!("cannot remove {}", cgroup.display()));
        }
        sleep(Duration::from_millis(2));
    }
    umount2(&dir.join("bpf"), MntFlags::MNT_DETACH).context("cannot unmount the rig's bpffs")?;
    fs::remove_dir_all(dir).with_context(|| format!("cannot remove {}", dir.display()))
}

fn remove_cgroup(cgroup: &Path) -> io::Result<()> {
    for entry in fs::read_dir(cgroup)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove_cgroup(&entry.path())?;
        }
    }
    fs::remove_dir(cgroup)
}
