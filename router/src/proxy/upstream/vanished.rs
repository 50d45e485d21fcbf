//! Notices a backend whose node has vanished, which sends no FIN and no reset.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};

use crate::sys::unanswered_for;

/// How long sent bytes or keepalive probes may go unacknowledged.
pub const TIMEOUT: Duration = Duration::from_secs(20);
const INTERVAL: Duration = Duration::from_secs(5);
pub const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(10)).with_interval(INTERVAL).with_retries(2);
/// A request up to this size fits in the window of a backend that does not read.
const SMALL_REQUEST: usize = 16 * 1024;

/// Takes the place of `TCP_USER_TIMEOUT` during a large upload. That would also end the connection of a backend that is
/// alive and has not read for as long.
#[derive(Default)]
pub struct UploadWatch {
    bytes: usize,
    timer: Option<Pin<Box<Sleep>>>,
}

impl UploadWatch {
    pub fn count(&mut self, bytes: usize, socket: &TcpStream) {
        self.bytes = self.bytes.saturating_add(bytes);
        if self.bytes > SMALL_REQUEST && self.timer.is_none() {
            let _ = SockRef::from(socket).set_tcp_user_timeout(None);
            self.timer = Some(Box::pin(sleep(INTERVAL)));
        }
    }

    pub fn check(&mut self, cx: &mut Context<'_>, socket: &TcpStream) -> io::Result<()> {
        while let Some(timer) = &mut self.timer
            && timer.as_mut().poll(cx).is_ready()
        {
            if unanswered_for(socket).is_ok_and(|time| time >= TIMEOUT) {
                return Err(ErrorKind::TimedOut.into());
            }
            timer.as_mut().reset(Instant::now() + INTERVAL);
        }
        Ok(())
    }

    /// For a connection that will carry another request.
    pub fn finish(&mut self, socket: &TcpStream) {
        if self.timer.take().is_some() {
            let _ = SockRef::from(socket).set_tcp_user_timeout(Some(TIMEOUT));
        }
    }
}
