//! `cargo xtask e2e`: installs `deploy/` on a real cluster, and tests it from real pods.

mod agent;
mod api_server;
pub mod cert_manager;
mod certificates;
mod chart;
mod chat;
mod controller;
mod disruption;
mod draining;
pub mod flagger;
mod gateway_services;
mod greed;
mod install;
mod limits;
mod network_policy;
mod new_pods;
mod operating;
mod plugin;
mod previews;
mod reconnect;
mod routing;
mod server;
mod sessions;
mod statuses;
mod taint;
mod traces;
mod tutorial;
pub mod upgrade;
mod validation;
mod world;

use std::time::Instant;

use anyhow::{Result, ensure};

use self::world::World;
use crate::cluster::Choice;

type Scenario = (&'static str, fn(&World) -> Result<()>);

macro_rules! scenarios {
    ($($module:ident::$name:ident,)*) => { &[$((concat!(stringify!($module), "::", stringify!($name)), $module::$name)),*] };
}

/// In the order in which they run. Each can also run alone.
const SCENARIOS: &[Scenario] = scenarios![
    validation::a_bad_route_or_policy_is_refused_at_apply,
    validation::what_earlier_releases_stored_is_taken_whole,
    chart::each_platforms_values_pass_admission,
    routing::a_cookie_picks_the_canary,
    routing::the_backend_sees_the_callers_address,
    previews::a_labelled_service_comes_and_goes_and_fails_no_request,
    network_policy::a_network_policy_holds_for_routed_requests,
    new_pods::the_first_request_of_100_jobs_is_routed,
    new_pods::the_same_holds_with_busy_cpus,
    reconnect::an_older_connection_is_closed_once_its_service_allows_it,
    sessions::a_split_is_sticky_on_every_node,
    sessions::client_ip_affinity_holds_with_and_without_a_route,
    sessions::an_xbackend_keeps_sessions_once_its_crd_arrives,
    operating::statuses_say_what_became_of_each_object,
    statuses::columns_and_events_follow_a_route_that_breaks_and_recovers,
    statuses::a_gateway_whose_class_is_gone_is_not_programmed,
    limits::a_gateway_at_every_limit_gets_its_service_and_its_status,
    limits::a_status_that_others_have_nearly_filled_takes_what_fits,
    traces::a_policy_traces_its_gateway_once_its_crd_arrives,
    operating::status_and_explain_work_in_the_routers_pod,
    operating::the_dashboard_and_alerts_fit_the_metrics,
    controller::the_nodes_token_is_refused_every_write_and_every_foreign_secret,
    controller::the_controller_may_neither_change_nor_delete_a_router,
    controller::the_standard_roles_include_our_kinds,
    certificates::a_renewed_certificate_is_served_within_seconds,
    certificates::only_the_secrets_that_a_gateway_may_use_are_copied,
    gateway_services::a_service_follows_its_gateway_through_each_kind_of_deletion,
    gateway_services::a_contested_target_port_stays_with_its_gateway,
    gateway_services::a_route_can_lead_to_a_gateways_service,
    gateway_services::stream_routes_get_their_statuses_and_a_port_of_the_service,
    controller::a_killed_leader_is_replaced_and_fails_no_request,
    controller::the_lease_has_its_owner_from_the_start,
    api_server::each_pod_has_one_connection_and_notices_a_frozen_server,
    api_server::a_missing_crd_is_watched_for,
    api_server::a_router_that_may_not_read_backend_tls_policies_is_not_ready,
    greed::paused_downloads_and_a_flood_from_one_pod_harm_nobody_else,
    disruption::a_backend_rollout_fails_no_request,
    plugin::one_command_answers_for_every_router,
    disruption::two_upgrades_fail_no_request_and_cut_no_stream,
    draining::old_pods_end_after_their_last_session,
    disruption::a_crash_keeps_the_pins_and_the_sessions,
    disruption::an_api_server_restart_fails_no_request,
    install::the_uninstall_hook_deletes_nothing_while_nodeway_is_installed,
    install::without_gateways_no_users_secret_can_be_read,
    install::helm_uninstall_leaves_nothing,
    taint::a_tainted_node_takes_pods_only_once_its_router_is_ready,
    install::uninstalling_a_hung_router_ends_its_refusals,
    install::the_plain_manifest_installs_and_leaves_nothing,
    tutorial::every_command_works_and_prints_what_it_says,
    chart::without_gateway_api_helm_says_how_to_install_it,
];

#[derive(clap::Args)]
pub struct Args {
    /// Run only the scenarios whose names hold one of these
    filters: Vec<String>,
    /// Leave out the scenarios whose names hold this
    #[arg(long, value_name = "FILTER")]
    skip: Vec<String>,
    #[command(flatten)]
    cluster: Choice,
}

pub fn run(args: &Args) -> Result<()> {
    let holds = |name: &str, filters: &[String]| filters.iter().any(|filter| name.contains(filter));
    let wanted = |name| (args.filters.is_empty() || holds(name, &args.filters)) && !holds(name, &args.skip);
    let chosen: Vec<_> = SCENARIOS.iter().filter(|(name, _)| wanted(name)).collect();
    ensure!(!chosen.is_empty(), "no scenario has such a name");

    let start = Instant::now();
    let cluster = args.cluster.open("e2e")?;
    let world =
        World::set_up(&cluster, |tag| cluster.install_tag(tag, &[])).inspect_err(|_| world::describe(&cluster))?;
    println!("set up in {} s", start.elapsed().as_secs());
    for (passed, (name, scenario)) in chosen.iter().enumerate() {
        let start = Instant::now();
        // Later scenarios would only fail in the wake of this one, each after a long wait.
        if let Err(error) = scenario(&world) {
            world::describe(&cluster);
            println!("test {name} ... FAILED\n{passed} passed, 1 failed");
            return Err(error.context(*name));
        }
        println!("test {name} ... ok ({} s)", start.elapsed().as_secs());
    }
    println!("finished in {} s\n{} passed, 0 failed", start.elapsed().as_secs(), chosen.len());
    Ok(())
}
