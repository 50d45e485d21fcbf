//! Any status is one of gRPC's codes, and only a zero is OK. A timeout ends in its unit.
#![no_main]

use nodeway::protocol::message::{GrpcStatus, parse_grpc_timeout};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let status = GrpcStatus::parse(bytes);
    assert!(status.code() <= 16);
    assert!(status != GrpcStatus::OK || bytes.iter().all(|byte| b"+0".contains(byte)));
    assert!(parse_grpc_timeout(bytes).is_none() || bytes.last().is_some_and(|unit| b"HMSmun".contains(unit)));
});
