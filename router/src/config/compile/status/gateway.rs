//! The status of a Gateway and of its class.

use itertools::{Itertools, chain};

use super::listener::listener_problems;
use super::{Address, Condition, ConditionType, Status};
use crate::config::compile::gateways::{ListenerState, Resolved, file_addresses};
use crate::config::compile::problem::listing;
use crate::config::compile::{CONTROLLER_NAME, Compiler, DEFAULT_CLASS, Mode, Problem, Reason};
use crate::config::resources::{Gateway, GatewayClass, Resource};

/// The limit in Gateway API's CRDs.
const MAX_ADDRESSES: usize = 16;

impl Compiler {
    pub(super) fn gateway_status(&self, resolved: &Resolved) -> Status {
        let meta = &resolved.gateway.meta;
        let mut accepted = Condition::accepted(meta, &resolved.rejected);
        let invalid = names_of(resolved, |state| !state.placement.usable);
        if accepted.status && !invalid.is_empty() {
            accepted.status = resolved.listeners.iter().any(|state| state.rejected().is_none());
            accepted.reason = Reason::ListenersNotValid;
            accepted.message = format!("these listeners are not served: {}", listing(invalid));
        }
        let given = self.addresses(resolved);
        let addresses = if accepted.status { given.clone() } else { Vec::new() };
        let programmed = Condition::programmed(meta, &unprogrammed(resolved, &addresses));
        let listeners = resolved.listeners.iter().map(|state| self.listener_status(state, meta));

        // The API server refuses a status in which names repeat, as they may in an invalid Gateway.
        let listeners = listeners.unique_by(|listener| listener.name.clone()).collect();

        let mut conditions = vec![accepted, programmed, resolved_refs(resolved)];
        conditions.extend(addresses_assigned(&resolved.gateway, &given));
        conditions.extend(insecure_mode(&resolved.gateway));
        let addresses = within_limit(addresses, &resolved.gateway.spec);
        Status::Gateway { addresses, conditions, listeners, attached_sets: resolved.attached_sets }
    }

    fn addresses(&self, resolved: &Resolved) -> Vec<Address> {
        if self.options.mode == Mode::Files {
            return file_addresses(&resolved.gateway.spec).into_iter().map(Address::Ip).collect();
        }
        let owner = resolved.service.as_ref().and_then(|service| service.spec.owner.as_ref());
        let given = owner.into_iter().flat_map(|owner| &owner.addresses);
        given.map(|text| text.parse().map_or_else(|_| Address::Hostname(text.clone()), Address::Ip)).collect()
    }

    pub(super) fn gateway_problems(&self, gateway: &Resource<Gateway>) -> Vec<Problem> {
        let Some(resolved) = self.gateways.get(&gateway.meta.key) else {
            let class = gateway.spec.class_key();
            let message =
                format!("{class} is not found, so the Gateway is not served; use `{DEFAULT_CLASS}`, or add the class");
            let problem = Problem::warning(Reason::Pending, message).at("spec.gatewayClassName");
            return self.store.classes.get(&class).is_none().then_some(problem).into_iter().collect();
        };
        let rejected = resolved.rejected.clone().filter(|_| gateway.meta.fault.is_none());
        chain!(rejected, resolved.unresolved_identity.clone(), listener_problems(&resolved.listeners)).collect()
    }
}

/// A load balancer may list every node, as that of k3s does. Those that were asked for come first, and both families stay.
fn within_limit(addresses: Vec<Address>, gateway: &Gateway) -> Vec<Address> {
    if addresses.len() <= MAX_ADDRESSES {
        return addresses;
    }
    let is_ipv6 = |address: &Address| matches!(address, Address::Ip(ip) if ip.is_ipv6());
    let was_asked_for = |address: &Address| matches!(address, Address::Ip(ip) if gateway.addresses.contains(ip));
    let (ipv6, others): (Vec<_>, Vec<_>) = addresses.into_iter().unique().partition(is_ipv6);
    others.into_iter().interleave(ipv6).sorted_by_key(|address| !was_asked_for(address)).take(MAX_ADDRESSES).collect()
}

/// The names of the Gateway's own listeners whose state passes `test`.
fn names_of(resolved: &Resolved, test: fn(&ListenerState) -> bool) -> Vec<&str> {
    resolved.listeners.iter().filter(|state| test(state)).map(|state| &*state.spec.name).collect()
}

fn resolved_refs(resolved: &Resolved) -> Condition {
    let names = names_of(resolved, |state| !state.unresolved.is_empty());
    let message = format!("these listeners have unresolved references: {}", listing(&names));
    let of_listeners = (!names.is_empty()).then(|| Problem::error(Reason::ListenersNotResolved, message));
    Condition::resolved_refs(&resolved.gateway.meta, resolved.unresolved_identity.iter().chain(&of_listeners))
}

/// `None` while a Gateway that asks for no particular address has none.
fn addresses_assigned(Resource { meta, spec }: &Resource<Gateway>, given: &[Address]) -> Option<Condition> {
    if spec.addresses.is_empty() && given.is_empty() {
        return None;
    }
    let lacking: Vec<_> = spec.addresses.iter().filter(|address| !given.contains(&Address::Ip(**address))).collect();
    let status = lacking.is_empty();
    let reason = match lacking.len() {
        0 => Reason::AddressesAssigned,
        count if count < spec.addresses.len() => Reason::PartiallyAssigned,
        _ => Reason::NotAssigned,
    };
    let message = if status { String::new() } else { format!("the Gateway's Service lacks {}", listing(lacking)) };
    Some(Condition::new(ConditionType::AddressesAssigned, status, reason, message, meta))
}

fn insecure_mode(Resource { meta, spec }: &Resource<Gateway>) -> Option<Condition> {
    spec.client_checks.all().any(|check| check.is_optional).then(|| {
        let message = "with AllowInsecureFallback, clients without a valid certificate are served".to_owned();
        Condition::new(ConditionType::InsecureFrontendValidationMode, true, Reason::ConfigurationChanged, message, meta)
    })
}

fn unprogrammed(resolved: &Resolved, addresses: &[Address]) -> Option<Problem> {
    let usable = || resolved.listeners.iter().filter(|state| state.placement.usable);
    let lacking = resolved.gateway.spec.addresses.iter().find(|wanted| !addresses.contains(&Address::Ip(**wanted)));
    Some(if usable().next().is_none() {
        Problem::error(Reason::Invalid, "no listener can be served")
    } else if usable().any(|state| state.placement.sockets.is_empty()) {
        Problem::warning(Reason::Pending, "the Gateway's Service does not have every listener's port yet")
    } else if let Some(address) = lacking {
        Problem::warning(Reason::AddressNotUsable, format!("the Gateway's Service has not been given {address}"))
    } else if addresses.is_empty() {
        let message = "the Gateway's Service has no address yet; is there a load balancer?";
        Problem::warning(Reason::AddressNotAssigned, message)
    } else {
        return None;
    })
}

pub(super) fn class_status(class: &Resource<GatewayClass>) -> Option<Status> {
    let problem = Problem::from_validation(&class.meta).or_else(|| class_problem(class));
    let conditions = vec![Condition::accepted(&class.meta, &problem)];
    (*class.spec.controller == *CONTROLLER_NAME).then_some(Status::GatewayClass { conditions })
}

pub(super) fn class_problem(class: &Resource<GatewayClass>) -> Option<Problem> {
    (*class.spec.controller == *CONTROLLER_NAME && class.spec.has_parameters).then(|| {
        Problem::error(Reason::InvalidParameters, "Nodeway takes no parameters; remove this").at("spec.parametersRef")
    })
}
