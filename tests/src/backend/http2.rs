//! The echoing backend's side of an h2c connection.

use std::future::poll_fn;
use std::io::{self, Write};
use std::net::TcpStream;
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};

use super::control::Plan;
use super::{Echo, Server};
use crate::wire::Fields;

pub(super) fn serve(server: &Arc<Server>, stream: TcpStream, blank: &Echo) -> io::Result<()> {
    stream.set_nonblocking(true)?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let handshake = h2::server::Builder::new().handshake(tokio::net::TcpStream::from_std(stream)?);
        let mut connection = handshake.await.map_err(io::Error::other)?;
        while let Some(Ok((request, respond))) = connection.accept().await {
            tokio::spawn(answer(server.clone(), blank.clone(), request, respond));
        }
        Ok(())
    })
}

async fn answer(
    server: Arc<Server>,
    blank: Echo,
    request: http::Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
) -> Result<()> {
    let (head, mut body) = request.into_parts();
    let headers = Fields::from_map(&head.headers);
    let mut request = Echo {
        version: "HTTP/2".to_owned(),
        method: head.method.to_string(),
        target: head.uri.path_and_query().map_or("", |target| target.as_str()).to_owned(),
        host: head.uri.authority().map(|host| host.as_str()).or(headers.get("host")).unwrap_or("").to_owned(),
        headers,
        ..blank
    };
    let plan = server.begin(&request);
    let mut response = http::Response::builder().status(plan.status).body(())?;
    *response.headers_mut() = plan.headers.to_map()?;

    if request.header("expect") == Some("100-continue") {
        respond.send_informational(http::Response::builder().status(100).body(())?)?;
    }
    let mut reflection = if plan.reflect { Some(respond.send_response(response.clone(), false)?) } else { None };
    while let Some(data) = body.data().await.transpose()? {
        request.write_all(&data)?;
        if let Some(back) = &mut reflection {
            send(back, data.clone()).await?;
        }
        body.flow_control().release_capacity(data.len())?;
    }
    request.trailers = body.trailers().await?.as_ref().map(Fields::from_map).unwrap_or_default();
    server.remember(&request);
    if let Some(back) = reflection {
        return finish(back, &plan);
    }

    if !plan.delay.is_zero() {
        tokio::time::sleep(plan.delay).await;
    }
    if plan.hang_up {
        respond.send_reset(Reason::INTERNAL_ERROR);
        return Ok(());
    }
    let (length, pieces) = server.body(&plan, &request);
    if !plan.chunked && plan.status != 204 {
        response.headers_mut().insert(http::header::CONTENT_LENGTH, length.into());
    }
    // With nothing to follow, the head ends the stream, as in gRPC's trailers-only responses.
    let head_only = !plan.has_body(&request) || (length == 0 && plan.trailers.0.is_empty());
    let mut out = respond.send_response(response, head_only)?;
    if head_only {
        return Ok(());
    }
    for piece in pieces {
        send(&mut out, piece.clone()).await?;
        server.count_sent(&plan, piece.len());
    }
    finish(out, &plan)
}

/// Sends no faster than the peer's window allows; by itself `h2` would queue without limit.
async fn send(out: &mut SendStream<Bytes>, mut data: Bytes) -> Result<()> {
    while !data.is_empty() {
        out.reserve_capacity(data.len());
        while out.capacity() == 0 {
            poll_fn(|cx| out.poll_capacity(cx)).await.context("the stream has closed")??;
        }
        out.send_data(data.split_to(out.capacity().min(data.len())), false)?;
    }
    Ok(())
}

fn finish(mut out: SendStream<Bytes>, plan: &Plan) -> Result<()> {
    if plan.trailers.0.is_empty() {
        Ok(out.send_data(Bytes::new(), true)?)
    } else {
        Ok(out.send_trailers(plan.trailers.to_map()?)?)
    }
}
