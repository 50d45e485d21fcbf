//! What the targets share.

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::sync::Arc;

use http::uri::PathAndQuery;
use http::{Request, request};
use nodeway::config::compile::{Change, Compiler, Options};
use nodeway::config::resources::{read_documents, text};
use nodeway::routing::snapshot::Snapshot;

pub const SOURCE: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// A GET of `start` followed by `rest`, if an HTTP parser would let that through.
pub fn get(start: &str, rest: &[u8]) -> Option<request::Parts> {
    let target = PathAndQuery::try_from(&[start.as_bytes(), rest].concat()[..]).ok()?;
    Some(Request::get(target).header("host", "web").body(()).ok()?.into_parts().0)
}

/// Compiles as much of a file as can be read.
pub fn compile(file: &[u8]) -> Arc<Snapshot> {
    let (text, name) = (text::decode(file).unwrap_or_default(), Arc::from(Path::new("fuzz.yaml")));
    let mut changes = Vec::new();
    let _ = read_documents(&text, &name, |document| changes.extend(document.object.map(Change::Put)));
    Compiler::new(Options::default()).apply(changes)
}
