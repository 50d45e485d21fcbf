//! `nodeway import`: converts other routers' resources to routes.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use crate::cli::import::{Impact, Options, import};
use crate::config::files;

const AFTER_HELP: &str = "\
Reads Ingress (ingress-nginx, Tengine-Ingress), VirtualService, DestinationRule and Gateway (Istio), VirtualServer \
and VirtualServerRoute (NGINX), HTTPProxy (Contour) and ApisixRoute. Add the Services, for their ports and selectors. Routes go to stdout, and whatever could not \
be carried over is named on stderr. Exits 1 if the input cannot be read or gives no route.

Examples:
  nodeway import --with-gateway manifests/ > routes.yaml
  kubectl get ingress,service -A -o yaml | nodeway import --gateway infra/edge - > routes.yaml";

#[derive(Debug, clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    #[command(flatten)]
    options: Options,

    /// Exit 1 on any warning. A note is no warning
    #[arg(long, env = "NODEWAY_STRICT")]
    strict: bool,

    /// YAML or JSON files, folders of them, or - for stdin
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (texts, errors) = files::read_all(&args.paths);
    if let Some(error) = errors.into_iter().next() {
        return Err(error.into());
    }
    let imported = import(&texts, &args.options)?;
    let mut report: String = imported.notes.iter().map(|note| format!("{note}\n")).collect();
    let count = |impact| imported.notes.iter().filter(|note| note.impact == impact).count();
    if let lost @ 1.. = count(Impact::Exposure) {
        report += &format!("WARNING: access control is lost in {lost} of these places. Replace it before you apply.\n");
    }
    if let closed @ 1.. = count(Impact::AccessControl) {
        report += &format!(
            "WARNING: rules answer 500 because of {closed} of these access controls. Replace each, and then remove it \
             from the input or add --drop-access-controls.\n"
        );
    }
    // Ignore write errors here, so that the routes are written even if stderr is closed.
    io::stderr().write_all(report.as_bytes()).ok();
    anyhow::ensure!(imported.has_routes, "none of the rules could be imported");
    io::stdout().write_all(imported.yaml.as_bytes())?;
    let has_warnings = imported.notes.iter().any(|note| note.impact != Impact::Harmless);
    Ok(if args.strict && has_warnings { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}
