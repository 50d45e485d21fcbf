//! Sends small writes together, at the end of a worker's turn.
//!
//! A worker usually finds many connections ready at once. If each wrote as soon as it could, the processor would
//! switch between the proxy's code and the kernel's for every one, with caches cold for both, and the peer would be
//! woken for every one too. So a small write goes to a write buffer, and one task sends all write buffers once the tasks
//! that were ready before it have run. Nothing waits for a timer, and a worker with little to do sends at once.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::Duration;

use rustix::net::{SendFlags, send};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedWriteHalf;

use super::kernel_buffers::{Direction, KernelBuffers};
use crate::proxy::limits::Permit;

/// A write that would take a write buffer past this goes straight to the socket.
const BUFFER_BYTES: usize = 8 * 1024;
/// Buffers that a worker keeps for the next turn.
const SPARE_BUFFERS: usize = 128;
/// How long the last bytes of a closed stream wait for a peer that has stopped reading.
pub const CLOSE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct WriteBuffer {
    /// Taken only on drop.
    writer: Option<OwnedWriteHalf>,
    bytes: RefCell<Vec<u8>>,
    failed: Cell<Option<io::ErrorKind>>,
    /// The FIN follows as soon as these bytes are sent.
    pub closing: Cell<bool>,
    /// A task waits for the socket to have room. It and the stream are the only lasting holders of the buffer.
    waiting: Cell<bool>,
    /// `None` until the socket has a caller.
    pub kernel: RefCell<Option<KernelBuffers>>,
    /// To be set at the next sweep.
    pub keepalive: Cell<Option<&'static TcpKeepalive>>,
    _permit: Permit,
}

/// One worker's write buffers that have something to send.
#[derive(Default)]
struct FlushQueue {
    due: Vec<Rc<WriteBuffer>>,
    spare: Vec<Vec<u8>>,
    sender: Option<Waker>,
    /// The last turn had more than one buffer to send.
    busy: bool,
}

thread_local! {
    static QUEUE: RefCell<FlushQueue> = RefCell::default();
}

/// Sends this thread's write buffers for ever. Every worker runs it as a task.
pub async fn flush_write_buffers() {
    let mut due = Vec::new();
    poll_fn(|cx| {
        QUEUE.with_borrow_mut(|queue| {
            std::mem::swap(&mut queue.due, &mut due);
            queue.busy = due.len() > 1;
            queue.sender = Some(cx.waker().clone());
        });
        for buffer in due.drain(..) {
            let is_sent = buffer.try_send();
            if !is_sent && !buffer.waiting.get() {
                buffer.waiting.set(true);
                tokio::task::spawn_local(buffer.send_when_writable());
            }
        }
        Poll::<()>::Pending
    })
    .await;
}

impl WriteBuffer {
    pub fn new(writer: OwnedWriteHalf, permit: Permit) -> Rc<Self> {
        Rc::new(Self {
            writer: Some(writer),
            bytes: RefCell::default(),
            failed: Cell::new(None),
            closing: Cell::new(false),
            waiting: Cell::new(false),
            kernel: RefCell::default(),
            keepalive: Cell::new(None),
            _permit: permit,
        })
    }

    /// A write that failed is reported by the next one.
    pub fn check(&self) -> io::Result<()> {
        self.failed.get().map_or(Ok(()), |kind| Err(kind.into()))
    }

    pub fn fail(&self, kind: io::ErrorKind) {
        self.failed.set(self.failed.get().or(Some(kind)));
    }

    /// Whether a write has found that the peer reset the connection, and sent no FIN before that.
    pub fn was_reset(&self) -> bool {
        self.failed.get() == Some(io::ErrorKind::ConnectionReset)
    }

    pub fn len(&self) -> usize {
        self.bytes.borrow().len()
    }

    fn stream(&self) -> &TcpStream {
        self.writer.as_ref().expect("it is taken only on drop").as_ref()
    }

    /// Counts bytes that were read from the socket or written to it.
    pub fn count(&self, direction: Direction, bytes: usize) {
        if let Some(kernel) = &mut *self.kernel.borrow_mut() {
            kernel.count(self.stream(), direction, bytes);
        }
    }

    pub fn sweep(&self) {
        if let Some(keepalive) = self.keepalive.take() {
            let _ = SockRef::from(self.stream()).set_tcp_keepalive(keepalive);
        }
        if let Some(kernel) = &mut *self.kernel.borrow_mut() {
            let is_reset = kernel.sweep(self.stream());
            if is_reset {
                self.fail(io::ErrorKind::ConnectionReset);
            }
        }
    }

    pub fn kernel_holds_bytes(&self) -> bool {
        self.kernel.borrow().as_ref().is_some_and(KernelBuffers::is_holding)
    }

    /// False if the socket is full and some bytes are left.
    pub fn try_send(&self) -> bool {
        let mut bytes = self.bytes.borrow_mut();
        let stream = self.stream();
        while !bytes.is_empty() {
            // With MSG_MORE the last bytes share a packet with the FIN.
            let flags = SendFlags::NOSIGNAL | if self.closing.get() { SendFlags::MORE } else { SendFlags::empty() };
            match stream.try_io(Interest::WRITABLE, || Ok(send(stream, &bytes, flags)?)) {
                Ok(sent) => {
                    bytes.drain(..sent);
                    self.count(Direction::Written, sent);
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    bytes.shrink_to_fit();
                    return false;
                }
                Err(error) => {
                    self.fail(error.kind());
                    bytes.clear();
                }
            }
        }
        let buffer = std::mem::take(&mut *bytes);
        QUEUE.with_borrow_mut(|queue| {
            if (1..=2 * BUFFER_BYTES).contains(&buffer.capacity()) && queue.spare.len() < SPARE_BUFFERS {
                queue.spare.push(buffer);
            }
        });
        true
    }

    /// Sends now, if no other buffer is likely to go with this one. What is left goes at the end of the turn.
    pub fn send_if_alone(&self) {
        if self.len() > 0 && QUEUE.with_borrow(|queue| !queue.busy && queue.due.len() == 1) {
            self.try_send();
        }
    }

    async fn send_when_writable(self: Rc<Self>) {
        while !self.try_send() {
            match tokio::time::timeout(CLOSE_TIMEOUT, self.stream().writable()).await {
                Ok(Ok(())) => {}
                Err(_) if Rc::strong_count(&self) > 1 => {}
                _ => break,
            }
        }
        self.waiting.set(false);
    }

    /// Takes all of `parts` and returns their length, or takes nothing.
    pub fn add(self: &Rc<Self>, parts: &[IoSlice<'_>]) -> Option<usize> {
        let length = parts.iter().map(|part| part.len()).sum::<usize>();
        // Behind a full socket, more bytes would only take memory.
        if self.len() + length > BUFFER_BYTES || self.waiting.get() {
            return None;
        }
        let mut bytes = self.bytes.borrow_mut();
        if bytes.is_empty() {
            QUEUE.with_borrow_mut(|queue| {
                *bytes = queue.spare.pop().unwrap_or_default();
                queue.due.push(self.clone());
                if let Some(sender) = queue.sender.take() {
                    sender.wake();
                }
            });
        }
        bytes.reserve(length);
        for part in parts {
            bytes.extend_from_slice(part);
        }
        Some(length)
    }
}

impl Drop for WriteBuffer {
    fn drop(&mut self) {
        // Closing sends the FIN, so the `shutdown` call of a dropped write half would be one too many.
        if let Some(writer) = self.writer.take() {
            writer.forget();
        }
    }
}
