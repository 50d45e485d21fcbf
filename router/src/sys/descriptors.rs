//! The process's limit on descriptors.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Services often start with a soft limit of 1,024 under a far higher hard one. A child inherits the result.
pub fn raise_descriptor_limit() -> nix::Result<()> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let _ = setrlimit(Resource::RLIMIT_NOFILE, hard.min(1 << 20).max(soft), hard);
    Ok(())
}
