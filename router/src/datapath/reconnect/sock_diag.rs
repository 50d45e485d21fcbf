//! Lists, samples and aborts the TCP connections of one network namespace.

use std::io;
use std::ops::ControlFlow;
use std::os::fd::{OwnedFd, RawFd};

use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};

use super::message::{self, Reply, Sample, Socket, SocketId};

/// It keeps its namespace alive.
pub struct SockDiag(OwnedFd);

impl SockDiag {
    /// For the calling thread's namespace.
    pub fn open() -> io::Result<Self> {
        // The kernel replies within the call that sends or receives, so a read that would block is an error.
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        Ok(Self(net::socket_with(AddressFamily::NETLINK, SocketType::DGRAM, flags, Some(netlink::SOCK_DIAG))?))
    }

    /// Visits the open connections of one family. The kernel walks the connections of all namespaces for this.
    pub fn list(&self, family: u8, storage_maps: &[RawFd], mut visit: impl FnMut(&Socket)) -> io::Result<()> {
        self.exchange(&message::list_request(family, storage_maps), &mut vec![0; 32 << 10], |socket| {
            visit(socket);
            ControlFlow::Continue(())
        })
    }

    /// `None` if the connection has ended. It takes constant time.
    pub fn sample(&self, id: &SocketId) -> io::Result<Option<Sample>> {
        let mut sample = None;
        unless_gone(self.exchange(&message::sample_request(id), &mut [0; 2048], |socket| {
            sample = socket.sample();
            ControlFlow::Break(())
        }))?;
        Ok(sample)
    }

    /// The application gets `ECONNABORTED`, and its peer a reset. Returns false if the connection had ended.
    pub fn destroy(&self, id: &SocketId) -> io::Result<bool> {
        unless_gone(self.exchange(&message::destroy_request(id), &mut [0; 256], |_| ControlFlow::Continue(())))
    }

    fn exchange(
        &self,
        request: &[u8],
        buffer: &mut [u8],
        mut visit: impl FnMut(&Socket) -> ControlFlow<()>,
    ) -> io::Result<()> {
        net::send(&self.0, request, SendFlags::empty())?;
        loop {
            let (length, _) = net::recv(&self.0, &mut *buffer, RecvFlags::empty())?;
            for reply in message::replies(&buffer[..length]) {
                match reply {
                    Reply::Socket(socket) if visit(&socket).is_continue() => {}
                    Reply::Socket(_) | Reply::End(0) => return Ok(()),
                    Reply::End(code) => return Err(io::Error::from_raw_os_error(code)),
                }
            }
        }
    }
}

fn unless_gone(outcome: io::Result<()>) -> io::Result<bool> {
    match outcome {
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ESTALE)) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}
