//! Opens a connection to the session store. The agent looks up its name and reads its files, afresh each time.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use redis::AsyncConnectionConfig;
use redis::aio::MultiplexedConnection;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::options::StoreOptions;
use crate::ipc::Agent;
use crate::ipc::protocol::{Remote, Request, StoreFiles};
use crate::protocol::tls::{Authorities, BackendTls, Identity, TlsClient};

/// For a connect, for the handshakes, and for each reply. A store that takes longer counts as away.
const TIMEOUT: Duration = Duration::from_secs(2);

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// The connection works while the future is polled.
pub async fn connect(
    options: &StoreOptions,
    agent: &Agent,
) -> anyhow::Result<(MultiplexedConnection, LocalBoxFuture<'static, ()>)> {
    // These block a thread that has nothing else to do.
    let (files, _) = agent.call::<StoreFiles>(&Request::StoreFiles, None)?;
    let (addresses, _) = agent.call(&Request::Resolve(Remote::SessionStore), None)?;
    let socket = dial(addresses).await?;
    let mut login = options.login.clone();
    if let Some(password) = &files.password {
        login = login.set_password(password);
    }
    let handshakes = async {
        let stream: Box<dyn Stream> = match &options.server_name {
            Some(name) => Box::new(tls_connector(name, &files)?.connect(name.clone(), socket).await?),
            None => Box::new(socket),
        };
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(TIMEOUT));
        let (connection, driver) = MultiplexedConnection::new_with_config(&login, stream, config).await?;
        anyhow::Ok((connection, driver.boxed_local()))
    };
    timeout(TIMEOUT, handshakes).await.context("it did not answer")?
}

async fn dial(addresses: Vec<SocketAddr>) -> anyhow::Result<TcpStream> {
    let mut failure = anyhow!("its name has no address");
    for address in addresses {
        match timeout(TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(socket)) => {
                socket.set_nodelay(true)?;
                return Ok(socket);
            }
            Ok(Err(error)) => failure = anyhow!("cannot connect to {address}: {error}"),
            Err(_) => failure = anyhow!("connecting to {address} timed out"),
        }
    }
    Err(failure)
}

fn tls_connector(name: &ServerName<'static>, files: &StoreFiles) -> anyhow::Result<TlsConnector> {
    let authorities = files.authorities.as_deref().map_or(Ok(Authorities::System), Authorities::from_pem);
    let identity = files.identity.as_ref().map(|(chain, key)| Identity::from_pem(chain, key)).transpose();
    let authorities = vec![authorities.map_err(anyhow::Error::msg)?];
    let settings = BackendTls::new(name.clone(), Vec::new(), authorities, identity.map_err(anyhow::Error::msg)?);
    Ok(Arc::new(TlsClient::new(Arc::new(settings), None).config(&[])?).into())
}
