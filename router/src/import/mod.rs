//! Turns other routers' resources into ours.
//!
//! Each product's reader lists a host's rules in the order in which that product tries them ([`plan`]). [`validate`]
//! removes what cannot be expressed, [`order`] assigns the priorities that preserve the order, and [`output`] builds
//! the objects. Each [`field`] records whether it was read, so unread fields are reported automatically.

mod apisix;
mod contour;
mod field;
mod filters;
mod ingress;
mod input;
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
mod yaml;

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::ensure;

use input::Input;
pub use note::{Impact, Note};
pub use output::GatewayRef;

pub struct Options {
    pub gateway: GatewayRef,
    /// Reads every canary as Tengine-Ingress does, also those that use none of its additions.
    pub tengine: bool,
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
    ensure!(!input.is_empty(), "found no Ingress, VirtualServer, HTTPProxy or ApisixRoute to import");
    let virtual_hosts = [
        ingress::virtual_hosts(&input, options.tengine),
        virtual_server::virtual_hosts(&input),
        contour::virtual_hosts(&input),
        apisix::virtual_hosts(&input),
    ];
    let virtual_hosts = validate::virtual_hosts(virtual_hosts.into_iter().flatten());
    let objects = output::objects(&virtual_hosts, &options.gateway.found_in(&input))?;
    let notes = input.notes();

    // Repeat access control warnings as comments, because a reviewer of the file may not see stderr.
    let access_warnings = notes.iter().filter(|note| note.impact == Impact::AccessControl);
    let mut yaml: String = access_warnings.map(|note| format!("# {note}\n")).collect();
    objects.iter().for_each(|object| yaml::write(object, &mut yaml));
    Ok(Imported { yaml, has_routes: !objects.is_empty(), notes })
}
