//! Runs a kubeconfig's credential plugin, and keeps what it issued until that expires or the API server rejects it.
//!
//! kube would keep a token without an expiry for ever, and drops the token of a plugin that also gives a certificate.

use std::io::IsTerminal;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};
use jiff::{SignedDuration, Timestamp};
use kube::config::{ExecConfig, ExecInteractiveMode};
use parking_lot::Mutex;
use serde_json::{Value, json};

/// How long the client goes on using a token that it was given.
const MIN_VALIDITY: SignedDuration = SignedDuration::from_secs(10);

pub struct Plugin {
    config: ExecConfig,
    issued: Mutex<Option<Issued>>,
}

/// Not `Debug`, because it holds secrets.
#[derive(Clone)]
pub struct Issued {
    pub token: Option<String>,
    /// The certificate and key, as PEM.
    pub identity: Option<String>,
    expires: Option<Timestamp>,
}

impl Plugin {
    /// Runs it for the first time.
    pub fn start(config: ExecConfig) -> anyhow::Result<Self> {
        Ok(Self { issued: Mutex::new(Some(run(&config)?)), config })
    }

    pub fn issued(&self) -> anyhow::Result<Issued> {
        let mut issued = self.issued.lock();
        let is_valid = |it: &&Issued| it.expires.is_none_or(|at| at.duration_since(Timestamp::now()) > MIN_VALIDITY);
        match issued.as_ref().filter(is_valid) {
            Some(valid) => Ok(valid.clone()),
            None => Ok(issued.insert(run(&self.config)?).clone()),
        }
    }

    pub fn forget(&self) {
        *self.issued.lock() = None;
    }
}

fn run(plugin: &ExecConfig) -> anyhow::Result<Issued> {
    let program = plugin.command.as_deref().context("the credential plugin has no command")?;
    let interactive = match plugin.interactive_mode {
        Some(ExecInteractiveMode::Never) => false,
        Some(ExecInteractiveMode::Always) => true,
        Some(ExecInteractiveMode::IfAvailable) | None => std::io::stdin().is_terminal(),
    };
    let mut info = json!({"apiVersion": plugin.api_version, "kind": "ExecCredential", "spec": {}});
    info["spec"]["interactive"] = interactive.into();
    if plugin.provide_cluster_info {
        info["spec"]["cluster"] = serde_json::to_value(&plugin.cluster)?;
    }
    let mut command = Command::new(program);
    command.args(plugin.args.iter().flatten());
    command.envs(plugin.env.iter().flatten().filter_map(|variable| variable.get("name").zip(variable.get("value"))));
    command.env("KUBERNETES_EXEC_INFO", info.to_string());
    for name in plugin.drop_env.iter().flatten() {
        command.env_remove(name);
    }
    command.stdin(if interactive { Stdio::inherit() } else { Stdio::null() }).stderr(Stdio::inherit());
    let output = command.output().with_context(|| format!("cannot run the credential plugin {program}"))?;
    ensure!(output.status.success(), "the credential plugin {program} ended with {}", output.status);
    parse(&output.stdout).with_context(|| format!("cannot use what the credential plugin {program} printed"))
}

fn parse(printed: &[u8]) -> anyhow::Result<Issued> {
    // The parser's error is left out, because it would quote the secrets.
    let answer: Value = serde_saphyr::from_slice(printed).ok().context("it is no ExecCredential")?;
    let field = |name: &str| answer["status"][name].as_str().filter(|text| !text.is_empty());
    let pair = field("clientCertificateData").zip(field("clientKeyData"));
    ensure!(pair.is_some() || field("token").is_some(), "it has neither a token nor a certificate with its key");
    Ok(Issued {
        token: field("token").map(str::to_owned),
        identity: pair.map(|(certificate, key)| format!("{certificate}\n{key}\n")),
        expires: field("expirationTimestamp").map(str::parse).transpose().context("expirationTimestamp")?,
    })
}
