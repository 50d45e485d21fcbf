//! A route's `fault`: delays and aborts for a share of its requests.

use serde_json::{Value, json};

use super::destination;
use crate::cli::import::field::Field;
use crate::cli::import::filters;
use crate::cli::import::json::compact;
use crate::cli::import::plan::{self, Action};

/// The names of the gRPC statuses from 1 on.
const GRPC_ERRORS: &str = "CANCELLED UNKNOWN INVALID_ARGUMENT DEADLINE_EXCEEDED NOT_FOUND ALREADY_EXISTS \
    PERMISSION_DENIED RESOURCE_EXHAUSTED FAILED_PRECONDITION ABORTED OUT_OF_RANGE UNIMPLEMENTED INTERNAL UNAVAILABLE \
    DATA_LOSS UNAUTHENTICATED";

pub fn grpc_code(name: &str) -> Option<usize> {
    GRPC_ERRORS.split_whitespace().position(|known| known == name).map(|index| index + 1)
}

/// Envoy injects a fault before it does anything else with the request.
pub fn inject(fault: &Field<'_>, action: &mut Action) {
    let [delay, abort] = ["delay", "abort"].map(|name| fault.get(name));
    let duration = destination::millis(&delay.get("fixedDelay")).map(plan::duration);
    let delay = duration.and_then(|duration| for_share(&delay, json!({"duration": duration})));
    let status = abort.get("httpStatus").parse::<u16>();
    let code = status.map(|status| json!({"statusCode": status}));
    let code = code.or_else(|| abort.get("grpcStatus").read(grpc_code).map(|code| json!({"grpcCode": code})));
    let mut abort = code.and_then(|code| for_share(&abort, code));
    // An abort of all requests is often there to keep them out. A direct response needs no backend, and guards its path.
    if let Some(status) = status.filter(|_| abort.as_ref().is_some_and(|it| it["percent"] == 100)) {
        *action =
            action.answering(Some(filters::direct_response(status, Some("fault filter abort"), Some("text/plain"))));
        abort = None;
    }
    if delay.is_some() || abort.is_some() {
        action.filters.insert(0, json!({"type": "Fault", "fault": compact(json!({"delay": delay, "abort": abort}))}));
    }
}

/// Adds the share of a delay or an abort to its settings. `None` if it takes no request.
fn for_share(field: &Field<'_>, mut settings: Value) -> Option<Value> {
    let given = [field.get("percentage").get("value"), field.get("percent")].into_iter().find(Field::exists);
    let Some(given) = given else {
        field.note("Istio applies it to no request, as it has no `percentage`");
        return None;
    };
    let percent = given.read(|text| text.parse::<f64>().ok().filter(|percent| (0.0..=100.0).contains(percent)))?;
    match percent.fract() == 0.0 {
        true => settings["percent"] = json!(percent as u32),
        false => settings["fraction"] = filters::fraction(percent),
    }
    (percent > 0.0).then_some(settings)
}
