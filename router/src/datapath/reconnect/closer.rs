//! Closes an application's socket, by the best way that the kernel allows.

use std::io;
use std::rc::Rc;

use nodeway_ebpf::capture::CLIENT;
use rustix::net::{Shutdown, shutdown};

use super::access::AppSocket;
use super::capture::Captured;

#[derive(Default)]
pub enum Closer {
    /// `SOCK_DESTROY`.
    #[default]
    Destroy,
    /// The second choice, because the application's next write then raises SIGPIPE.
    Shutdown,
}

impl Closer {
    /// Closes it if both streams end at these positions and the application has read it all. Returns whether it did.
    pub fn close_at(
        &mut self,
        socket: &AppSocket,
        captured: &Rc<Captured>,
        client_end: u32,
        server_end: u32,
    ) -> io::Result<bool> {
        let is_there = || -> io::Result<bool> {
            let Some(sample) = socket.sample()? else { return Ok(false) };
            let is_sent = !sample.has_unacknowledged && captured.client_ends_at(client_end);
            Ok(is_sent && captured.is_read_up_to(server_end, &sample))
        };
        if !is_there()? {
            return Ok(false);
        }
        if matches!(self, Self::Shutdown) {
            // The first search for a descriptor is slow, so it comes before the last look.
            socket.duplicate()?;
        }
        // A request that starts from here on does not reach the server, so none is carried out and left unanswered.
        let _held = captured.hold(CLIENT)?;
        if is_there()? { self.close(socket) } else { Ok(false) }
    }

    /// Returns false if the connection had ended, or is to be closed another way at the next attempt.
    pub fn close(&mut self, socket: &AppSocket) -> io::Result<bool> {
        if matches!(self, Self::Shutdown) {
            return Ok(shutdown(socket.duplicate()?, Shutdown::Both).is_ok());
        }
        match socket.pod.diag.destroy(&socket.id) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EPERM | libc::EACCES | libc::EOPNOTSUPP)) => {
                tracing::info!(
                    "SOCK_DESTROY is not available ({error}), so unrouted connections are shut down instead"
                );
                *self = Self::Shutdown;
                Ok(false)
            }
            outcome => outcome,
        }
    }
}
