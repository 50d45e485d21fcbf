//! Lets a thread wait for descriptors, and other threads end that wait.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use nix::sys::eventfd::{EfdFlags, EventFd};

use super::sys;

pub struct Wakeup(EventFd);

impl Wakeup {
    pub fn new() -> io::Result<Self> {
        Ok(Self(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?))
    }

    pub fn wake(&self) {
        let _ = self.0.write(1);
    }

    /// Waits for [`Self::wake`], until one of `sources` can be read, or for `timeout`. It may return sooner.
    pub fn wait(&self, sources: &[RawFd], timeout: Duration) {
        let sources = [sources, &[self.0.as_raw_fd()]].concat();
        if sys::poll_readable(&sources, timeout).is_err() {
            // Sleep, so that a persistent error does not make the caller spin.
            std::thread::sleep(timeout.min(Duration::from_millis(10)));
        }
        let _ = self.0.read();
    }
}
