//! Messages with file descriptors over a Unix stream socket: a 32-bit length, and then the message in postcard.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, recvmsg, sendmsg,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The most descriptors in one message.
pub const MAX_DESCRIPTORS: usize = 32;
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS));
const HEADER_BYTES: usize = size_of::<u32>();

pub struct Channel {
    stream: UnixStream,
    timeout: Option<Duration>,
}

pub struct Received<T> {
    pub message: T,
    /// `EMFILE` if this process had no room for them. The channel is still usable then.
    pub descriptors: io::Result<Vec<OwnedFd>>,
}

impl From<OwnedFd> for Channel {
    fn from(socket: OwnedFd) -> Self {
        Self { stream: socket.into(), timeout: None }
    }
}

impl Channel {
    /// A channel, and the socket of its other end.
    pub fn pair() -> io::Result<(Self, OwnedFd)> {
        UnixStream::pair().map(|(stream, other)| (Self { stream, timeout: None }, other.into()))
    }

    /// Limits each wait of [`Self::send`] and [`Self::receive`]. After a timeout the channel must be dropped, unless
    /// its messages have no body.
    pub fn set_timeout(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        if self.timeout != timeout {
            self.stream.set_read_timeout(timeout)?;
            self.stream.set_write_timeout(timeout)?;
            self.timeout = timeout;
        }
        Ok(())
    }

    pub fn send(&self, message: &impl Serialize, descriptors: &[OwnedFd]) -> io::Result<()> {
        let mut frame = postcard::to_extend(message, vec![0; HEADER_BYTES]).map_err(io::Error::other)?;
        let length = u32::try_from(frame.len() - HEADER_BYTES).map_err(io::Error::other)?;
        frame[..HEADER_BYTES].copy_from_slice(&length.to_le_bytes());

        let descriptors: Vec<_> = descriptors.iter().map(AsFd::as_fd).collect();
        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = SendAncillaryBuffer::new(&mut space);
        let fits = descriptors.is_empty() || control.push(SendAncillaryMessage::ScmRights(&descriptors));
        if !fits {
            return Err(io::Error::other("too many descriptors for one message"));
        }
        let sent = retry_on_intr(|| sendmsg(&self.stream, &[IoSlice::new(&frame)], &mut control, SendFlags::NOSIGNAL))?;
        (&self.stream).write_all(&frame[sent..])
    }

    /// Fails on a message of more than `limit` bytes.
    pub fn receive<T: DeserializeOwned>(&self, limit: usize) -> io::Result<Received<T>> {
        let mut header = [0; HEADER_BYTES];
        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let first = retry_on_intr(|| {
            recvmsg(&self.stream, &mut [IoSliceMut::new(&mut header)], &mut control, RecvFlags::CMSG_CLOEXEC)
        })?;
        let mut descriptors = Vec::new();
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(received) = message {
                descriptors.extend(received);
            }
        }
        (&self.stream).read_exact(&mut header[first.bytes..])?;

        let length = u32::from_le_bytes(header) as usize;
        if length > limit {
            return Err(io::Error::new(io::ErrorKind::InvalidData, format!("a message of {length} bytes is too long")));
        }
        let mut body = vec![0; length];
        (&self.stream).read_exact(&mut body)?;
        let message = postcard::from_bytes(&body).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
        let lost = first.flags.contains(ReturnFlags::CTRUNC);
        let descriptors = if lost { Err(io::Error::from_raw_os_error(libc::EMFILE)) } else { Ok(descriptors) };
        Ok(Received { message, descriptors })
    }
}
