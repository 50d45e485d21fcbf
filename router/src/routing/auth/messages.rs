//! The messages of `envoy.service.auth.v3.Authorization`, with only the fields that the router uses.
//!
//! On the wire a member of a `oneof` is an optional field, and is declared as one here.

use std::collections::BTreeMap;

use prost::Message;

#[derive(Message)]
pub struct CheckRequest {
    #[prost(message, required, tag = "1")]
    pub attributes: AttributeContext,
}

#[derive(Message)]
pub struct AttributeContext {
    #[prost(message, required, tag = "1")]
    pub source: Peer,
    #[prost(message, required, tag = "2")]
    pub destination: Peer,
    #[prost(message, required, tag = "4")]
    pub request: TimedRequest,
    #[prost(message, optional, tag = "12")]
    pub tls_session: Option<TlsSession>,
}

#[derive(Message)]
pub struct Peer {
    #[prost(message, required, tag = "1")]
    pub address: Address,
}

#[derive(Message)]
pub struct Address {
    #[prost(message, required, tag = "1")]
    pub socket_address: SocketAddress,
}

#[derive(Message)]
pub struct SocketAddress {
    #[prost(string, tag = "2")]
    pub address: String,
    #[prost(uint32, optional, tag = "3")]
    pub port_value: Option<u32>,
}

#[derive(Message)]
pub struct TlsSession {
    #[prost(string, tag = "1")]
    pub sni: String,
}

/// `AttributeContext.Request`.
#[derive(Message)]
pub struct TimedRequest {
    #[prost(message, required, tag = "1")]
    pub time: Timestamp,
    #[prost(message, required, tag = "2")]
    pub http: HttpRequest,
}

#[derive(Message)]
pub struct Timestamp {
    #[prost(int64, tag = "1")]
    pub seconds: i64,
    #[prost(int32, tag = "2")]
    pub nanos: i32,
}

#[derive(Message)]
pub struct HttpRequest {
    #[prost(string, tag = "2")]
    pub method: String,
    #[prost(btree_map = "string, string", tag = "3")]
    pub headers: BTreeMap<String, String>,
    /// With the query.
    #[prost(string, tag = "4")]
    pub path: String,
    #[prost(string, tag = "5")]
    pub host: String,
    #[prost(string, tag = "6")]
    pub scheme: String,
    /// Of the body, or -1 if that is not known.
    #[prost(int64, tag = "9")]
    pub size: i64,
    #[prost(string, tag = "10")]
    pub protocol: String,
    #[prost(string, tag = "11")]
    pub body: String,
    #[prost(bytes = "vec", tag = "12")]
    pub raw_body: Vec<u8>,
}

#[derive(Message)]
pub struct CheckResponse {
    /// A `google.rpc.Status`. One that is absent counts as OK.
    #[prost(message, required, tag = "1")]
    pub status: Code,
    #[prost(message, optional, tag = "2")]
    pub denied_response: Option<DeniedHttpResponse>,
    #[prost(message, required, tag = "3")]
    pub ok_response: OkHttpResponse,
    #[prost(message, optional, tag = "5")]
    pub error_response: Option<DeniedHttpResponse>,
}

/// Both `google.rpc.Status` and `envoy.type.v3.HttpStatus`.
#[derive(Message)]
pub struct Code {
    #[prost(int32, tag = "1")]
    pub code: i32,
}

#[derive(Message)]
pub struct DeniedHttpResponse {
    #[prost(message, required, tag = "1")]
    pub status: Code,
    #[prost(message, repeated, tag = "2")]
    pub headers: Vec<HeaderValueOption>,
    #[prost(bytes = "vec", tag = "3")]
    pub body: Vec<u8>,
}

#[derive(Message)]
pub struct OkHttpResponse {
    #[prost(message, repeated, tag = "2")]
    pub headers: Vec<HeaderValueOption>,
    #[prost(string, repeated, tag = "5")]
    pub headers_to_remove: Vec<String>,
    #[prost(message, repeated, tag = "6")]
    pub response_headers_to_add: Vec<HeaderValueOption>,
    #[prost(message, repeated, tag = "7")]
    pub query_parameters_to_set: Vec<KeyValue>,
    #[prost(string, repeated, tag = "8")]
    pub query_parameters_to_remove: Vec<String>,
}

#[derive(Message)]
pub struct HeaderValueOption {
    #[prost(message, required, tag = "1")]
    pub header: KeyValue,
    #[prost(message, optional, tag = "2")]
    pub append: Option<bool>,
}

/// Both `HeaderValue` and `QueryParameter`, which has no `raw_value`.
#[derive(Message)]
pub struct KeyValue {
    #[prost(string, tag = "1")]
    pub key: String,
    #[prost(string, tag = "2")]
    pub value: String,
    #[prost(bytes = "vec", tag = "3")]
    pub raw_value: Vec<u8>,
}
