//! The fields of RequestMirror, and their conversion.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{RouteFilter, RuleContext};
use crate::config::resources::finding::{At, Report};
use crate::config::resources::reference;
use crate::config::resources::schema::ObjectRefSpec;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!has(self.percent) || !has(self.fraction)",
    "message": "give percent or fraction, not both",
}]))]
pub struct MirrorSpec {
    /// Where the copies go.
    pub backend_ref: ObjectRefSpec,
    /// The share of requests to copy. All by default.
    #[schemars(range(max = 100))]
    pub percent: Option<u32>,
    /// The share as a fraction, in place of `percent`.
    pub fraction: Option<FractionSpec>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.numerator <= self.?denominator.orValue(100)",
    "message": "the numerator cannot exceed the denominator",
}]))]
pub struct FractionSpec {
    /// At most the denominator.
    pub numerator: u32,
    /// 100 by default.
    #[schemars(range(min = 1))]
    pub denominator: Option<u32>,
}

pub fn convert(spec: MirrorSpec, context: RuleContext<'_>, at: At<'_>, report: &mut Report) -> RouteFilter {
    if spec.percent.is_some() && spec.fraction.is_some() {
        report.error(at.field("fraction"), "cannot be given with `percent`; keep one");
    }
    let (field, numerator, denominator) = match spec.fraction {
        Some(fraction) => ("fraction", fraction.numerator, fraction.denominator.unwrap_or(100)),
        None => ("percent", spec.percent.unwrap_or(100), 100),
    };
    if denominator == 0 || numerator > denominator {
        report.error(at.field(field), format!("{numerator} in {denominator} is not a fraction from 0 to 1"));
    }
    let backend = Box::new(reference::backend(spec.backend_ref, context.route, at.field("backendRef"), report));
    RouteFilter::Mirror { backend, numerator, denominator }
}
