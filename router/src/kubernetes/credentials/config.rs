//! Finds the cluster, in a kubeconfig or through the pod's service account.

use anyhow::{Context, anyhow};
use futures_util::FutureExt;
use kube::Config;
use kube::config::{KubeConfigOptions, Kubeconfig};

use super::proxy;

/// Uses the kubeconfig if there is one, and else the pod's service account, which never goes through a proxy.
pub fn infer_config() -> anyhow::Result<Config> {
    let advice = "cannot find a cluster: run in a pod with a service account, or set KUBECONFIG";
    let from_file = Kubeconfig::read().map_err(anyhow::Error::from).and_then(|file| config_of(file, None));
    from_file.or_else(|of_file| {
        Config::incluster().map_err(|of_pod| anyhow!("{advice} (in a pod: {of_pod}; the kubeconfig: {of_file})"))
    })
}

/// The settings of a context, by default the current one.
pub fn config_of(file: Kubeconfig, context: Option<String>) -> anyhow::Result<Config> {
    let has_proxy = has_proxy_url(&file, context.as_ref());
    let options = KubeConfigOptions { context, ..KubeConfigOptions::default() };
    // The function is async, but reads its files synchronously.
    let mut config = Config::from_custom_kubeconfig(file, &options).now_or_never().context("it cannot be read")??;
    // Where there is no `proxy-url`, kube has put HTTPS_PROXY in its place.
    if !has_proxy && !proxy::applies_to(&config.cluster_url, &proxy::exemptions()) {
        config.proxy_url = None;
    }
    Ok(config)
}

fn has_proxy_url(file: &Kubeconfig, context: Option<&String>) -> bool {
    let url = || {
        let name = context.or(file.current_context.as_ref())?;
        let context = file.contexts.iter().find(|it| it.name == *name)?.context.as_ref()?;
        file.clusters.iter().find(|it| it.name == context.cluster)?.cluster.as_ref()?.proxy_url.as_ref()
    };
    url().is_some_and(|url| !url.is_empty())
}
