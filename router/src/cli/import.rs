//! `nodeway import`: converts other routers' resources to routes.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use crate::import::{GatewayRef, Impact, Options, import};
use crate::source::files;

const AFTER_HELP: &str = "\
Reads Ingress (ingress-nginx, Tengine-Ingress), VirtualServer and VirtualServerRoute (NGINX), HTTPProxy (Contour) \
and ApisixRoute. Add the Services, so that ports can be found by name. Routes go to stdout, and whatever could not \
be carried over is named on stderr. Exits 1 if the input cannot be read or gives no route.

Examples:
  nodeway import --gateway edge manifests/ > routes.yaml
  kubectl get ingress,service -A -o yaml | nodeway import --gateway infra/edge - > routes.yaml";

#[derive(Debug, clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The Gateway that the routes attach to. Without a namespace, each route looks in its own
    #[arg(long, env = "NODEWAY_GATEWAY", value_name = "[NAMESPACE/]NAME", default_value = "nodeway")]
    gateway: GatewayRef,

    /// Read every canary as Tengine-Ingress does, and not only those that use its additions
    #[arg(long, env = "NODEWAY_TENGINE")]
    tengine: bool,

    /// YAML or JSON files, folders of them, or - for stdin
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let imported = import(&read(args.paths)?, &Options { gateway: args.gateway, tengine: args.tengine })?;
    let mut report: String = imported.notes.iter().map(|note| format!("{note}\n")).collect();
    let access_warnings = imported.notes.iter().filter(|note| note.impact == Impact::AccessControl).count();
    if access_warnings > 0 {
        report += &format!(
            "WARNING: access control is lost in {access_warnings} of these places. Replace it before you apply.\n"
        );
    }
    // Ignore write errors here, so that the routes are written even if stderr is closed.
    io::stderr().write_all(report.as_bytes()).ok();
    anyhow::ensure!(imported.has_routes, "none of the rules could be imported");
    io::stdout().write_all(imported.yaml.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}

fn read(paths: Vec<PathBuf>) -> Result<Vec<(PathBuf, String)>, files::Error> {
    let (dashes, paths): (Vec<_>, Vec<_>) = paths.into_iter().partition(|path| path == Path::new("-"));
    let (found, errors) = files::list(&paths);
    if let Some(error) = errors.into_iter().next() {
        return Err(error);
    }
    let mut texts = Vec::new();
    for path in found {
        let text = files::read(&path)?;
        texts.push((path, text));
    }
    if !dashes.is_empty() {
        texts.push((files::STDIN.into(), files::read_stdin()?));
    }
    Ok(texts)
}
