//! The API server's address and credentials, which the agent reads from files, DNS and credential plugins.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::client::Agent;
use super::protocol::Request;
use crate::kubernetes::credentials::{Credentials, Endpoint};

pub struct AgentCredentials(pub Arc<Agent>);

impl AgentCredentials {
    fn ask<T: DeserializeOwned>(&self, request: &Request) -> anyhow::Result<T> {
        Ok(self.0.call(request, None)?.0)
    }
}

impl Credentials for AgentCredentials {
    fn endpoint(&self) -> anyhow::Result<Endpoint> {
        self.ask(&Request::ApiEndpoint)
    }

    fn headers(&self) -> anyhow::Result<Vec<(String, String)>> {
        self.ask(&Request::ApiHeaders)
    }

    fn resolve(&self) -> anyhow::Result<Vec<SocketAddr>> {
        self.ask(&Request::ApiAddresses)
    }
}
