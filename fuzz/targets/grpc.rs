//! Any status is one of gRPC's codes, and only a zero is OK. A timeout ends in its unit.
#![no_main]

// The parsers are private to the router and do no I/O, so their source is built in here.
#[allow(dead_code, reason = "the target uses only the parsers")]
#[path = "../../router/src/message/grpc.rs"]
mod grpc;

use grpc::{GrpcStatus, parse_grpc_timeout};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let status = GrpcStatus::parse(bytes);
    assert!(status.code() <= 16);
    assert!(status != GrpcStatus::OK || bytes.iter().all(|byte| b"+0".contains(byte)));
    assert!(parse_grpc_timeout(bytes).is_none() || bytes.last().is_some_and(|unit| b"HMSmun".contains(unit)));
});
