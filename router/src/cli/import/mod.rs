//! Turns other routers' resources into ours.
//!
//! Each product's reader lists a host's rules in the order in which that product tries them ([`plan`]), and
//! [`products`] adds what that product does by default. [`guards`] closes the rules that would lose an access control,
//! [`validate`] removes what cannot be expressed, [`order`] preserves which rule wins, and [`output`] builds the
//! objects. Each [`field`] records whether it was read, so unread fields are reported automatically.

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
mod products;
mod selector;
mod sessions;
#[cfg(test)]
mod tests;
mod validate;
mod virtual_server;

use std::collections::BTreeSet;
use std::path::PathBuf;

use input::Input;
use note::{Impact, Note};
use output::gateway::{self, GatewayRef};
use output::https;

#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The Gateway that the routes attach to, `nodeway` by default. Without a namespace, that of the Gateway of this
    /// name in the input is taken, or else each route's own. Without this flag, an Istio Gateway that is imported apart
    /// from its VirtualServices keeps its name
    #[arg(long, env = "NODEWAY_GATEWAY", value_name = "[NAMESPACE/]NAME")]
    gateway: Option<GatewayRef>,

    /// Also write that Gateway, its HTTPS listeners and the redirects to them. Applying it replaces a Gateway of the
    /// same name
    #[arg(long, env = "NODEWAY_WITH_GATEWAY")]
    with_gateway: bool,

    /// The Secret for Ingress hosts that have no certificate, as in ingress-nginx's --default-ssl-certificate
    #[arg(long, env = "NODEWAY_DEFAULT_CERTIFICATE", value_name = "NAMESPACE/NAME", requires = "with_gateway")]
    #[arg(value_parser = namespace_and_name)]
    default_certificate: Option<(String, String)>,

    /// Write HTTPRoutes where only the original's forwarded headers, its decoding of paths, or a redirect that drops
    /// the query would need an ExtendedHTTPRoute. A note says what then differs
    #[arg(long, env = "NODEWAY_PORTABLE")]
    portable: bool,

    /// Serve a rule without the access controls that cannot be carried over, where it would answer 500
    #[arg(long, env = "NODEWAY_DROP_ACCESS_CONTROLS")]
    drop_access_controls: bool,

    /// Read every canary as Tengine-Ingress does, and not only those that use its additions
    #[arg(long, env = "NODEWAY_TENGINE")]
    tengine: bool,
}

fn namespace_and_name(text: &str) -> Result<(String, String), &'static str> {
    let parts = text.split_once('/').filter(|(namespace, name)| !namespace.is_empty() && !name.is_empty());
    parts.map(|(namespace, name)| (namespace.to_owned(), name.to_owned())).ok_or("write NAMESPACE/NAME")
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
    if input.manifests.is_empty() {
        let skipped: String = input.notes().map(|note| format!("\n{note}")).collect();
        anyhow::bail!("found no Ingress, VirtualService, VirtualServer, HTTPProxy or ApisixRoute to import{skipped}");
    }
    let (of_ingresses, mut streams) = ingress::read(&input, options.tengine, options.default_certificate.as_ref());
    let (of_istio, more_streams, mut shared) = istio::read(&input, options.gateway.is_none(), options.with_gateway);
    streams.extend(more_streams);
    let mut virtual_hosts = [
        of_ingresses,
        virtual_server::virtual_hosts(&input),
        contour::virtual_hosts(&input),
        apisix::virtual_hosts(&input),
        of_istio,
    ]
    .concat();
    products::apply_defaults(&mut virtual_hosts, options.portable);

    let mut gateway = options.gateway.clone().unwrap_or_default().found_in(&input);
    let mut first = Vec::new();
    if options.with_gateway {
        first = gateway::objects(&mut virtual_hosts, &mut streams, &mut gateway);
        if !first.is_empty() {
            gateway.note_if_named_as_istios(&input);
        }
    } else {
        https::fit_to_own_gateway(&mut virtual_hosts, &streams);
    }
    input.report_unused();
    if !options.drop_access_controls {
        guards::refuse_guarded(&mut virtual_hosts, &mut streams, &input);
        for gateway in &mut shared {
            guards::close_guarded(gateway, &input);
        }
    }
    first.extend(shared.iter().flat_map(output::shared::objects));
    let mut virtual_hosts = validate::virtual_hosts(virtual_hosts, options.drop_access_controls);
    if options.with_gateway {
        virtual_hosts = virtual_hosts.into_iter().flat_map(https::split_by_scheme).collect();
    }
    order::end_with_not_found(&mut virtual_hosts);
    let objects = output::objects(&virtual_hosts, &streams, &gateway, first)?;
    let notes: BTreeSet<_> = input.notes().map(|note| note.with_effect(options.drop_access_controls)).collect();

    // Repeat access control warnings as comments, because a reviewer of the file may not see stderr.
    let access_warnings = notes.iter().filter(|note| note.impact < Impact::Difference);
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
