//! Takes connections off a listener, and refuses those past their caller's limit.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::connection;
use super::entrance::{Entrance, Kind, Phase};
use super::failure::Reason;
use super::worker::{Share, Worker};
use crate::limits::{Permit, Side};

/// The pause after `accept` fails for lack of descriptors or memory. Connections wait in the kernel's queue.
const BACKOFF: Duration = Duration::from_millis(50);
/// A draining listener stays this long for handshakes that were under way.
const LAST_CALL: Duration = Duration::from_millis(100);
/// Connections taken in one go, before other tasks get their turn.
const BATCH: usize = 32;
/// Refused connections that may wait for their client to read the answer. The rest are closed at once.
const MAX_REFUSING: usize = 32;
/// Finds clients of a Gateway that vanished without a FIN.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(15));

pub(super) struct Accepted {
    pub entrance: Arc<Entrance>,
    pub stream: TcpStream,
    pub permit: Permit,
    pub peer: IpAddr,
    /// A pod's ClusterIP and port, or the address that a Gateway binds.
    pub dialled: SocketAddr,
}

pub(super) async fn run(worker: Rc<Worker>, entrance: Arc<Entrance>, listener: TcpListener, _share: Share) {
    if let Err(error) = listen(&worker, &entrance, listener).await {
        tracing::error!("cannot serve {entrance}: {error}");
    }
}

async fn listen(worker: &Rc<Worker>, entrance: &Arc<Entrance>, listener: TcpListener) -> io::Result<()> {
    // Accepted sockets inherit these, which saves system calls on each.
    SockRef::from(&listener).set_tcp_nodelay(true)?;
    if entrance.as_pod().is_none() {
        SockRef::from(&listener).set_tcp_keepalive(&KEEPALIVE)?;
    } else {
        // Loopback has no congestion to model, so the simplest algorithm will do. Any other works too.
        let _ = SockRef::from(&listener).set_tcp_congestion(b"reno");
    }
    let local = listener.local_addr()?;
    #[allow(
        deprecated,
        reason = "its hazard is a value that changes its descriptor, which an owned listener cannot do"
    )]
    let listener = AsyncFd::with_interest(listener, Interest::READABLE)?;
    let take_one = |listener: &TcpListener| {
        let (socket, peer) = SockRef::from(listener).accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)?;
        if let Some(peer) = peer.as_socket() {
            admit(worker, entrance, socket.into(), peer, local);
        }
        Ok(())
    };
    let mut closing = pin!(async {
        entrance.reaches(Phase::Draining).await;
        let _ = tokio::time::timeout(LAST_CALL, entrance.reaches(Phase::Gone)).await;
    });
    tokio::select! {
        result = keep_accepting(&listener, &take_one) => result?,
        () = &mut closing => {}
    }
    // Closing a listener resets whatever is still in its queue.
    while entrance.phase() != Phase::Gone && take_one(listener.get_ref()).is_ok() {}
    Ok(())
}

async fn keep_accepting(
    listener: &AsyncFd<TcpListener>,
    take_one: &impl Fn(&TcpListener) -> io::Result<()>,
) -> io::Result<()> {
    let mut failing = false;
    loop {
        let mut ready = listener.readable().await?;
        match (0..BATCH).try_for_each(|_| take_one(listener.get_ref())) {
            Ok(()) => tokio::task::yield_now().await,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                ready.clear_ready();
                failing = false;
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !std::mem::replace(&mut failing, true) {
                    tracing::warn!("cannot accept connections for now: {error}");
                }
                tokio::time::sleep(BACKOFF).await;
            }
        }
    }
}

fn admit(worker: &Rc<Worker>, entrance: &Arc<Entrance>, stream: TcpStream, peer: SocketAddr, local: SocketAddr) {
    entrance.note_arrival(SocketAddr::new(peer.ip().to_canonical(), peer.port()));
    let dialled = match &entrance.kind {
        Kind::Gateway(address) => Some(*address),
        Kind::Pod(pod) => pod.destination(peer, local),
    };
    // Without a destination it did not come through the hook, as with a port scan of the pod's loopback.
    let Some(dialled) = dialled else { return };
    match entrance.quota.take(Side::Client) {
        Some(permit) => {
            worker.assign(Accepted {
                entrance: entrance.clone(),
                stream,
                permit,
                peer: peer.ip().to_canonical(),
                dialled,
            });
        }
        None => refuse(worker, entrance, stream),
    }
}

fn refuse(worker: &Rc<Worker>, entrance: &Entrance, stream: TcpStream) {
    let reason = Reason::ConnectionLimit;
    worker.report(entrance, &reason.into(), None);
    let _ = SockRef::from(&stream).send_with_flags(reason.last_words().as_bytes(), libc::MSG_NOSIGNAL);
    if worker.refusing.get() >= MAX_REFUSING {
        return;
    }
    let Ok(mut stream) = tokio::net::TcpStream::from_std(stream) else { return };
    worker.refusing.set(worker.refusing.get() + 1);
    let worker = worker.clone();
    tokio::task::spawn_local(async move {
        connection::linger(&mut stream).await;
        worker.refusing.set(worker.refusing.get() - 1);
    });
}
