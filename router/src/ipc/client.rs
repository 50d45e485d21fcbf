//! The proxy process's connection to the agent. Any thread may make a request, and blocks until the reply.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::time::Duration;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::channel::{Channel, Received};
use super::protocol::{Failure, Request};
use crate::kubernetes::credentials::{Credentials, Endpoint};

const RETRY_AFTER: Duration = Duration::from_millis(50);

pub struct Agent {
    /// Carries new channels to the agent, which serves each on a thread of its own.
    opener: Channel,
    idle: Mutex<Vec<Channel>>,
}

impl Agent {
    pub fn new(mut opener: Channel) -> io::Result<Self> {
        opener.set_timeout(Some(RETRY_AFTER))?;
        Ok(Self { opener, idle: Mutex::default() })
    }

    /// Makes a request whose reply has no descriptors, and repeats it until it succeeds. Such a request fails only
    /// while one of the processes is out of descriptors or threads.
    pub fn call_with_retry<T: DeserializeOwned>(&self, request: &Request) -> T {
        loop {
            match self.call(request, None) {
                Ok((reply, _)) => return reply,
                Err(error) => tracing::debug!("a request to the agent failed, and is repeated: {error}"),
            }
            std::thread::sleep(RETRY_AFTER);
        }
    }

    pub fn call<T: DeserializeOwned>(
        &self,
        request: &Request,
        timeout: Option<Duration>,
    ) -> io::Result<(T, Vec<OwnedFd>)> {
        let idle = self.idle.lock().pop();
        let mut channel = idle.map_or_else(|| self.open(), Ok)?;
        channel.set_timeout(timeout)?;
        channel.send(request, &[])?;
        let Received { message, descriptors } = channel.receive::<Result<T, Failure>>(usize::MAX)?;
        self.idle.lock().push(channel);
        Ok((message?, descriptors?))
    }

    fn open(&self) -> io::Result<Channel> {
        let (channel, other_end) = Channel::pair()?;
        match self.opener.send(&(), &[other_end]) {
            Err(error) if matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset) => {
                // The agent has died. Exiting closes the listeners, so that pods bypass the router at once.
                std::process::exit(2)
            }
            sent => sent.map(|()| channel),
        }
    }
}

/// The agent reads them from files, DNS and credential plugins.
impl Credentials for Agent {
    fn endpoint(&self) -> anyhow::Result<Endpoint> {
        Ok(self.call(&Request::ApiEndpoint, None)?.0)
    }

    fn headers(&self) -> anyhow::Result<Vec<(String, String)>> {
        Ok(self.call(&Request::ApiHeaders, None)?.0)
    }

    fn forget(&self) {
        if let Err(error) = self.call::<()>(&Request::ApiRejected, None) {
            tracing::warn!("cannot ask the agent for new credentials: {error}");
        }
    }

    fn resolve(&self) -> anyhow::Result<Vec<SocketAddr>> {
        Ok(self.call(&Request::ApiAddresses, None)?.0)
    }
}
