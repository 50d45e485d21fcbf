//! Credentials from this process's kubeconfig or service account.

use std::net::{SocketAddr, ToSocketAddrs};

use anyhow::{Context, anyhow, ensure};
use futures_util::FutureExt;
use http::uri::Scheme;
use http::{HeaderMap, Request, Response};
use kube::Config;
use kube::client::ConfigExt;
use kube::client::middleware::{AuthLayer, ExtraHeadersLayer};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tower::{BoxError, ServiceBuilder, ServiceExt};

use super::{Credentials, Endpoint, identity};

pub struct LocalCredentials {
    config: Config,
    /// Rereads a token file, and reruns a plugin whose token is about to expire.
    authorization: Option<AuthLayer>,
    impersonation: ExtraHeadersLayer,
}

/// Uses the kubeconfig if there is one, and else the pod's service account.
pub fn infer_config() -> anyhow::Result<Config> {
    let advice = "cannot find a cluster: run in a pod with a service account, or set KUBECONFIG";
    // The function is async, but reads its files synchronously.
    let config = Config::infer().now_or_never().context(advice)?;
    config.map_err(|error| anyhow!("{advice} ({error})"))
}

impl LocalCredentials {
    /// Blocks while a credential plugin runs.
    pub fn infer() -> anyhow::Result<Self> {
        Self::new(infer_config()?).context("cannot use the cluster's credentials")
    }

    pub fn new(config: Config) -> anyhow::Result<Self> {
        ensure!(config.proxy_url.is_none(), "a proxy is not supported; unset HTTPS_PROXY and the cluster's proxy-url");
        Ok(Self { authorization: config.auth_layer()?, impersonation: config.extra_headers_layer()?, config })
    }

    fn is_plain(&self) -> bool {
        self.config.cluster_url.scheme() == Some(&Scheme::HTTP)
    }

    fn roots(&self) -> anyhow::Result<Vec<Vec<u8>>> {
        let bytes = |certificates: Vec<CertificateDer>| certificates.iter().map(|der| der.to_vec()).collect();
        if self.is_plain() || self.config.accept_invalid_certs {
            return Ok(Vec::new());
        }
        // A pod's file changes when the cluster's CA is rotated.
        if let Some(file) = &self.config.root_cert_file {
            let certificates = CertificateDer::pem_file_iter(file).and_then(Iterator::collect);
            return certificates.map(bytes).with_context(|| format!("cannot read {}", file.display()));
        }
        Ok(self.config.root_cert.clone().unwrap_or_else(|| bytes(rustls_native_certs::load_native_certs().certs)))
    }

    fn identity(&self) -> anyhow::Result<Option<String>> {
        let user = &self.config.auth_info;
        // A plugin that gave kube no token gives a certificate.
        let plugin = user.exec.as_ref().filter(|_| self.authorization.is_none());
        match plugin.map(identity::from_plugin).transpose()?.flatten() {
            None => identity::stored(user),
            issued => Ok(issued),
        }
    }
}

impl Credentials for LocalCredentials {
    fn endpoint(&self) -> anyhow::Result<Endpoint> {
        Ok(Endpoint {
            url: self.config.cluster_url.to_string(),
            roots: self.roots()?,
            insecure_skip_tls_verify: self.config.accept_invalid_certs,
            server_name: self.config.tls_server_name.clone(),
            identity: self.identity()?,
            disable_compression: self.config.disable_compression,
            namespace: self.config.default_namespace.clone(),
        })
    }

    fn headers(&self) -> anyhow::Result<Vec<(String, String)>> {
        // kube offers its headers only as middleware, so an empty request is passed through that.
        let echo = async |request: Request<String>| Ok::<_, BoxError>(Response::new(request.into_parts().0.headers));
        let layers = ServiceBuilder::new().option_layer(self.authorization.as_ref()).layer(&self.impersonation);
        let request = layers.service_fn(echo).oneshot(Request::default());
        let response = tokio::runtime::Builder::new_current_thread().build()?.block_on(request);
        let headers: HeaderMap = response.map_err(|error| anyhow!(error))?.into_body();
        let text = |value: &http::HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
        Ok(headers.iter().map(|(name, value)| (name.to_string(), text(value))).collect())
    }

    fn resolve(&self) -> anyhow::Result<Vec<SocketAddr>> {
        let url = &self.config.cluster_url;
        let host = url.host().context("the server's URL has no host")?.trim_matches(['[', ']']);
        let port = url.port_u16().unwrap_or(if self.is_plain() { 80 } else { 443 });
        Ok((host, port).to_socket_addrs().with_context(|| format!("cannot resolve {host}"))?.collect())
    }
}
