//! Chooses the `externalTrafficPolicy` of a Gateway's Service.

use k8s_openapi::api::core::v1::Service;
use kube::ResourceExt;

const ANNOTATION: &str = "nodeway.dev/external-traffic-policy";
/// Those of the AWS Load Balancer Controller, and of EKS Auto Mode.
const NLB_CLASSES: [&str; 2] = ["service.k8s.aws/nlb", "eks.amazonaws.com/nlb"];

/// `service` has the Gateway's annotations already.
pub fn choose(service: &Service) -> Result<&'static str, String> {
    match service.annotations().get(ANNOTATION).map(String::as_str) {
        None if fails_local_health_checks(service) => Ok("Cluster"),
        // Every node has a router, so a second hop would gain nothing and lose the client's address.
        None | Some("Local") => Ok("Local"),
        Some("Cluster") => Ok("Cluster"),
        Some(other) => Err(format!("{ANNOTATION} is {other:?}; use Local or Cluster")),
    }
}

/// With `Local`, an NLB checks its instance targets over HTTP at kube-proxy, which does not understand a PROXY header.
fn fails_local_health_checks(service: &Service) -> bool {
    let aws = |name: &str| {
        let value = service.annotations().get(&format!("service.beta.kubernetes.io/aws-load-balancer-{name}"));
        value.map_or("", String::as_str)
    };
    let class = service.spec.as_ref().and_then(|spec| spec.load_balancer_class.as_deref());
    let is_nlb = aws("type") == "external" || class.is_some_and(|class| NLB_CLASSES.contains(&class));
    let sends_header = aws("proxy-protocol") == "*"
        || aws("target-group-attributes").split(',').any(|it| it.trim() == "proxy_protocol_v2.enabled=true");
    let has_other_check =
        !aws("healthcheck-port").is_empty() || aws("healthcheck-protocol").eq_ignore_ascii_case("tcp");
    is_nlb && sends_header && aws("nlb-target-type") != "ip" && !has_other_check
}
