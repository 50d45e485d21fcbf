//! Loads the client certificate of a kubeconfig's user. kube does that only for its own TLS connector, from which the
//! key cannot be passed to another process.

use std::process::{Command, Stdio};

use anyhow::{Context, bail, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use kube::config::{AuthInfo, ExecConfig, ExecInteractiveMode};
use secrecy::ExposeSecret;
use serde_json::{Value, json};

/// The certificate and key that the kubeconfig holds or names, as PEM.
pub fn stored(user: &AuthInfo) -> anyhow::Result<Option<String>> {
    let certificate = load(user.client_certificate_data.as_deref(), user.client_certificate.as_deref());
    let key = load(user.client_key_data.as_ref().map(ExposeSecret::expose_secret), user.client_key.as_deref());
    match (certificate.context("cannot load the client certificate")?, key.context("cannot load the client key")?) {
        (Some(certificate), Some(key)) => Ok(Some(format!("{certificate}\n{key}\n"))),
        (None, None) => Ok(None),
        _ => bail!("the kubeconfig's user needs both a client certificate and a client key"),
    }
}

fn load(data: Option<&str>, file: Option<&str>) -> anyhow::Result<Option<String>> {
    let bytes = match (data, file) {
        (Some(data), _) => BASE64_STANDARD.decode(data.split_ascii_whitespace().collect::<String>())?,
        (None, Some(file)) => std::fs::read(file).with_context(|| file.to_owned())?,
        (None, None) => return Ok(None),
    };
    Ok(Some(String::from_utf8_lossy(&bytes).into_owned()))
}

/// The certificate and key that a credential plugin prints, as PEM.
pub fn from_plugin(plugin: &ExecConfig) -> anyhow::Result<Option<String>> {
    let program = plugin.command.as_deref().context("the credential plugin has no command")?;
    let interactive = plugin.interactive_mode != Some(ExecInteractiveMode::Never);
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
    // The parser's error is left out, because it would quote the key.
    let answer: Option<Value> = serde_saphyr::from_slice(&output.stdout).ok();
    let status =
        &answer.with_context(|| format!("the credential plugin {program} printed no ExecCredential"))?["status"];
    let pair = status["clientCertificateData"].as_str().zip(status["clientKeyData"].as_str());
    Ok(pair.map(|(certificate, key)| format!("{certificate}\n{key}\n")))
}
