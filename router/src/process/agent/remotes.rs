//! Looks up names and reads files for the servers that the proxy connects to for itself.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};

use crate::ipc::protocol::{Remote, StoreFiles};
use crate::proxy::session_store::StoreOptions;
use crate::proxy::telemetry::trace::CollectorUrl;

pub struct Remotes {
    pub session_store: Option<StoreOptions>,
    pub collector: Option<CollectorUrl>,
}

impl Remotes {
    pub(super) fn resolve(&self, remote: Remote) -> io::Result<Vec<SocketAddr>> {
        let server = match remote {
            Remote::SessionStore => self.session_store.as_ref().map(|store| (&*store.host, store.port)),
            Remote::Collector => self.collector.as_ref().map(|url| (&*url.host, url.port)),
        };
        let (host, port) = server.ok_or_else(not_configured)?;
        let addresses = (host, port).to_socket_addrs();
        addresses.map(Iterator::collect).map_err(|error| io::Error::other(format!("cannot resolve {host}: {error}")))
    }

    pub(super) fn store_files(&self) -> io::Result<StoreFiles> {
        let files = self.session_store.as_ref().ok_or_else(not_configured)?.read_files();
        files.map_err(|error| io::Error::other(format!("{error:#}")))
    }
}

fn not_configured() -> io::Error {
    io::Error::other("the router was given no such server")
}
