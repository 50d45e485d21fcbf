//! Visits all sockets of a worker, since the kernel fills and empties their buffers while no task runs.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::time::Instant;

use super::write_buffer::{CLOSE_TIMEOUT, WriteBuffer};

#[derive(Default)]
struct Sockets {
    all: Vec<Weak<WriteBuffer>>,
    /// Closed by their tasks, each with the time of that. Only an open descriptor can be measured and counted.
    closing: Vec<(Rc<WriteBuffer>, Instant)>,
}

thread_local! {
    static SOCKETS: RefCell<Sockets> = RefCell::default();
}

pub fn register(socket: &Rc<WriteBuffer>) {
    SOCKETS.with_borrow_mut(|sockets| sockets.all.push(Rc::downgrade(socket)));
}

/// Keeps a socket open until its peer has taken its last bytes.
pub fn close_later(socket: Rc<WriteBuffer>) {
    let _ = SOCKETS.try_with(|sockets| sockets.borrow_mut().closing.push((socket, Instant::now())));
}

/// To be called a few times a second.
pub fn sweep_sockets() {
    SOCKETS.with_borrow_mut(|Sockets { all, closing }| {
        all.retain(|socket| socket.strong_count() > 0);
        for socket in all.iter().filter_map(Weak::upgrade) {
            socket.sweep();
        }
        closing.retain(|(socket, since)| socket.kernel_holds_bytes() && since.elapsed() < CLOSE_TIMEOUT);
    });
}
