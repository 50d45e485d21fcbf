//! Gives up every capability for good, and the root user where that is possible.

use std::io;

use rustix::io::Errno;
use rustix::process::{DumpableBehavior, Gid, Signal, Uid, geteuid};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

/// The user and group of a proxy that was started as root. Neither Debian nor systemd gives out this id, so the
/// kernel's limits for each user are not shared with other processes, as those of `nobody` would be.
const PROXY_ID: u32 = 60_999;

/// Returns whether the process had a privilege to drop.
pub fn drop_privileges() -> io::Result<bool> {
    let held = thread::capabilities(None)?;
    let is_root = geteuid().is_root();
    if held.effective.contains(CapabilitySet::SETPCAP) {
        empty_bounding_set()?;
    }
    // Without `KILL` the agent could not end a proxy of another user, and the parent-death signal would not arrive.
    if is_root && held.effective.contains(CapabilitySet::SETUID | CapabilitySet::SETGID | CapabilitySet::KILL) {
        match change_user() {
            // A user namespace may map no other user.
            Ok(()) | Err(Errno::INVAL | Errno::PERM) => {}
            Err(error) => return Err(error.into()),
        }
    }
    let none = CapabilitySet::empty();
    thread::set_capabilities(None, CapabilitySets { effective: none, permitted: none, inheritable: none })?;
    thread::set_no_new_privs(true)?;
    let was_privileged = is_root || !held.permitted.is_empty();
    if was_privileged {
        // Keeps other processes without privileges from reading its keys.
        rustix::process::set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    }
    // This comes last, because a change of user clears it.
    rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
    Ok(was_privileged)
}

fn empty_bounding_set() -> Result<(), Errno> {
    for bit in 0..u64::BITS {
        match thread::remove_capability_from_bounding_set(CapabilitySet::from_bits_retain(1 << bit)) {
            // Past this kernel's last capability.
            Err(Errno::INVAL) => break,
            removed => removed?,
        }
    }
    Ok(())
}

fn change_user() -> Result<(), Errno> {
    let user = Uid::from_raw(PROXY_ID);
    let group = Gid::from_raw(PROXY_ID);
    thread::set_thread_groups(&[])?;
    thread::set_thread_res_gid(group, group, group)?;
    thread::set_thread_res_uid(user, user, user)
}
