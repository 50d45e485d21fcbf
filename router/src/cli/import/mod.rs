//! Turns other routers' resources into ours.
//!
//! Each product's reader lists a host's rules in the order in which that product tries them ([`plan`]). [`guards`]
//! closes the rules that would lose an access control, [`validate`] removes what cannot be expressed, [`order`] assigns
//! the priorities that preserve the order, and [`output`] builds the objects. Each [`field`] records whether it was
//! read, so unread fields are reported automatically.

mod apisix;
pub mod command;
mod contour;
mod field;
mod filters;
mod guards;
mod ingress;
mod input;
mod istio;
mod json;
mod note;
mod order;
mod output;
mod pattern;
mod plan;
mod selector;
#[cfg(test)]
mod tests;
mod validate;
mod virtual_server;

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::ensure;

use input::Input;
use note::{Impact, Note};
use output::gateway::{self, GatewayRef};

#[derive(Debug, clap::Args)]
pub struct Options {
    /// The Gateway that the routes attach to. Without a namespace, that of the Gateway of this name in the input is
    /// taken, or else each route's own
    #[arg(long, env = "NODEWAY_GATEWAY", value_name = "[NAMESPACE/]NAME", default_value = "nodeway")]
    gateway: GatewayRef,

    /// Also write that Gateway, its HTTPS listeners and the redirects to them. Applying it replaces a Gateway of the
    /// same name
    #[arg(long, env = "NODEWAY_WITH_GATEWAY")]
    with_gateway: bool,

    /// Serve a rule without the access controls that cannot be carried over, where it would answer 500
    #[arg(long, env = "NODEWAY_DROP_ACCESS_CONTROLS")]
    drop_access_controls: bool,

    /// Read every canary as Tengine-Ingress does, and not only those that use its additions
    #[arg(long, env = "NODEWAY_TENGINE")]
    tengine: bool,
}

pub struct Imported {
    pub yaml: String,
    pub has_routes: bool,
    /// By file and line.
    pub notes: BTreeSet<Note>,
}

/// Converts the text of some files. Only input that cannot be read at all is an error.
pub fn import(files: &[(PathBuf, String)], options: &Options) -> anyhow::Result<Imported> {
    let input = Input::read(files)?;
    ensure!(!input.is_empty(), "found no Ingress, VirtualService, VirtualServer, HTTPProxy or ApisixRoute to import");
    let virtual_hosts = [
        ingress::virtual_hosts(&input, options.tengine),
        virtual_server::virtual_hosts(&input),
        contour::virtual_hosts(&input),
        apisix::virtual_hosts(&input),
        istio::virtual_hosts(&input),
    ];
    let mut virtual_hosts = virtual_hosts.concat();
    let mut gateway = options.gateway.found_in(&input);
    let first = if options.with_gateway { gateway::objects(&mut virtual_hosts, &mut gateway) } else { Vec::new() };
    input.report_unused();
    if !options.drop_access_controls {
        guards::refuse_guarded(&mut virtual_hosts, &input);
    }
    let mut virtual_hosts = validate::virtual_hosts(virtual_hosts, options.drop_access_controls);
    if options.with_gateway {
        virtual_hosts = virtual_hosts.into_iter().flat_map(gateway::split_by_scheme).collect();
    } else {
        gateway::report_tls(&virtual_hosts);
    }
    let objects = output::objects(&virtual_hosts, &gateway, first)?;
    let notes: BTreeSet<_> = input.notes().map(|note| note.with_effect(options.drop_access_controls)).collect();

    // Repeat access control warnings as comments, because a reviewer of the file may not see stderr.
    let access_warnings = notes.iter().filter(|note| note.impact != Impact::Difference);
    let mut yaml: String = access_warnings.map(|note| format!("# {note}\n")).collect();
    for object in &objects {
        yaml += &document(object)?;
    }
    Ok(Imported { yaml, has_routes: !objects.is_empty(), notes })
}

/// The library quotes for YAML 1.1, which kubectl reads.
fn document(object: &serde_json::Value) -> anyhow::Result<String> {
    let options = serde_saphyr::ser_options! { prefer_block_scalars: false };
    Ok(format!("---\n{}", serde_saphyr::to_string_with_options(object, options)?))
}
