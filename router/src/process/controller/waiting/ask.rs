//! Asks one router about the waiting pods.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::roster::Member;
use crate::process::admin::drain::Answer;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 64 * 1024;

/// `target` is that of a question.
pub async fn ask(router: &Member, target: &str) -> anyhow::Result<Answer> {
    let answer = async { timeout(TIMEOUT, get(router.admin.context("it has no address yet")?, target)).await? };
    answer.await.with_context(|| format!("the router {} does not answer", router.name))
}

async fn get(admin: SocketAddr, target: &str) -> anyhow::Result<Answer> {
    let stream = TcpStream::connect(admin).await?;
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let request = http::Request::get(target).header("host", admin.to_string()).body(Empty::<Bytes>::new())?;
    let (head, body) = sender.send_request(request).await?.into_parts();
    ensure!(head.status.is_success(), "its status is {}", head.status);
    let page = Limited::new(body, MAX_ANSWER_BYTES).collect().await.map_err(|error| anyhow!(error))?;
    Ok(serde_json::from_slice(&page.to_bytes())?)
}
