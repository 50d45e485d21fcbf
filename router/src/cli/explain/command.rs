//! `nodeway explain`: says which rule a request would take, why, and what the backend would see.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;

use crate::cli::compile_flags::CompileFlags;
use crate::cli::explain::{Model, Question, explain};
use crate::config::compile::Mode;
use crate::config::{files, key_file};
use crate::kubernetes;
use crate::routing::session::KeySet;

const EXAMPLES: &str = "\
Examples:
  nodeway explain --config routes/ -b beta=1 http://web.default/cart
  nodeway explain --kubernetes http://web.default/cart
  nodeway explain --config routes/ -X POST -H 'X-Team: a' --json https://shop.example.com/api";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Files or folders of resources, or - for stdin
    #[arg(long, env = "NODEWAY_CONFIG", value_name = "PATH", num_args = 1.., required_unless_present = "kubernetes")]
    config: Vec<PathBuf>,

    /// Read the resources from the cluster of the current kubeconfig context, or that this pod is in
    #[arg(long, env = "NODEWAY_KUBERNETES", conflicts_with_all = ["config", "state_dir"])]
    kubernetes: bool,

    /// With --kubernetes, the routers' namespace, whose key Secret opens a session token in the request
    #[arg(long, env = "NODEWAY_NAMESPACE", value_name = "NAME", default_value = "nodeway-system")]
    router_namespace: String,

    /// With --kubernetes, the name of that Secret
    #[arg(long, env = "NODEWAY_KEY_SECRET", value_name = "NAME", default_value = kubernetes::DEFAULT_KEY_SECRET)]
    key_secret: String,

    #[command(flatten)]
    compile: CompileFlags,

    #[command(flatten)]
    question: Question,

    /// The router's state directory, whose keys open a session token in the request
    #[arg(long, env = "NODEWAY_STATE_DIR", value_name = "DIR")]
    state_dir: Option<PathBuf>,

    /// Print JSON, for scripts
    #[arg(long, env = "NODEWAY_JSON")]
    json: bool,

    /// What the caller dials: a Service's DNS name or ClusterIP, or a Gateway's hostname
    url: Option<String>,
}

pub fn run(mut args: Args) -> anyhow::Result<ExitCode> {
    args.question.url = args.take_url()?;
    let (model, keys) = load(&args)?;
    let report = explain(&model, keys, &args.question)?;
    crate::cli::output::print(if args.json {
        serde_json::to_string_pretty(&report)? + "\n"
    } else {
        report.to_string()
    })
}

impl Args {
    /// `--config` takes every word up to the next flag, and so also a URL that follows it directly.
    fn take_url(&mut self) -> anyhow::Result<String> {
        if let Some(url) = self.url.take() {
            return Ok(url);
        }
        let is_url = |path: &PathBuf| path.to_str().is_some_and(|text| text.contains("://"));
        let last = self.config.len().checked_sub(1).filter(|&last| last > 0 && !self.config[last].exists());
        let index = self.config.iter().position(is_url).or(last);
        let index = index.context("give the URL to explain, such as http://web.default/")?;
        Ok(self.config.remove(index).to_string_lossy().into_owned())
    }
}

/// The resources, and the session keys if they can be had.
fn load(args: &Args) -> anyhow::Result<(Model, Option<KeySet>)> {
    let options = args.compile.options(if args.kubernetes { Mode::Cluster } else { Mode::Files }, None)?;
    if args.kubernetes {
        let contents = kubernetes::load(&args.router_namespace, &args.key_secret)?;
        for warning in &contents.warnings {
            writeln!(io::stderr(), "warning: {warning}")?;
        }
        return Ok((Model::new(contents.changes, options), contents.keys));
    }
    let model = Model::assuming(files::load(&args.config)?, &args.question, options)?;
    Ok((model, args.state_dir.as_deref().map(key_file::load_keys).transpose()?))
}
