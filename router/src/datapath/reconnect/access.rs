//! The means to look at a pod's sockets and to act on them.

use std::cell::RefCell;
use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use super::descriptors::Descriptors;
use super::message::{Sample, SocketId};
use super::sock_diag::SockDiag;
use crate::datapath::netns::Netns;
use crate::datapath::sandbox::Sandbox;

/// It keeps the pod's network namespace alive.
pub struct PodAccess {
    pub diag: SockDiag,
    sandbox: Sandbox,
    descriptors: RefCell<Descriptors>,
}

impl PodAccess {
    pub fn open(sandbox: &Sandbox, home: &Netns) -> io::Result<Self> {
        let diag = sandbox.netns.enter(home, SockDiag::open)?;
        Ok(Self { diag, sandbox: sandbox.clone(), descriptors: RefCell::default() })
    }
}

/// One socket of a pod's application.
#[derive(Clone)]
pub struct AppSocket {
    pub pod: Rc<PodAccess>,
    pub id: SocketId,
    pub inode: u32,
}

impl AppSocket {
    /// `None` if the connection has ended.
    pub fn sample(&self) -> io::Result<Option<Sample>> {
        self.pod.diag.sample(&self.id)
    }

    /// Drop the result at once: while it is open, the application's `close` does not end the connection.
    pub fn duplicate(&self) -> io::Result<OwnedFd> {
        self.pod.descriptors.borrow_mut().duplicate(&self.pod.sandbox, self.inode, self.id.cookie())
    }
}
