//! The resources as users write them. The CRDs are generated from the route and session types, so the doc
//! comments on those are what `kubectl explain` shows. Each filter has its types in `filter`.
//!
//! A field that starts with `_` is one that upstream defines and the router accepts but does not use.

mod gateway;
mod kubernetes;
mod lanes;
mod reference;
mod route;
mod session;
mod telemetry;
mod tls;

use std::borrow::Cow;

pub use gateway::*;
pub use kubernetes::*;
pub use lanes::*;
pub use reference::*;
pub use route::*;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;
pub use session::*;
pub use telemetry::*;
pub use tls::*;

/// Text that may be written without quotes even where it looks like a number or a boolean.
#[derive(Debug, Deserialize)]
pub struct Scalar(pub String);

impl JsonSchema for Scalar {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Scalar".into()
    }

    /// A structural schema has no other way to allow text, numbers and booleans in one field. The limits keep
    /// lists and mappings out.
    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "x-kubernetes-preserve-unknown-fields": true, "maxItems": 0, "maxProperties": 0 })
    }
}
