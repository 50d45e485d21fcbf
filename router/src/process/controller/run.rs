//! A running controller. It compiles the configuration as a router does, to learn what to write, and serves nothing.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context;
use parking_lot::{Mutex, MutexGuard};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use super::{Controller, waiting};
use crate::config::Update;
use crate::config::compile::{Compiler, Options};
use crate::kubernetes::{self, Cluster, Consumer, Health, LocalCredentials};
use crate::process::admin;
use crate::routing::session::KeySet;
use crate::sys::raise_descriptor_limit;

struct Model(Mutex<Compiler>);

impl Consumer for Model {
    fn apply(&self, update: Update) {
        let mut compiler = self.compiler();
        compiler.apply(update.changes);
        compiler.log_new_problems();
    }

    fn compiler(&self) -> MutexGuard<'_, Compiler> {
        self.0.lock()
    }

    fn set_keys(&self, _: KeySet) {}
}

/// Runs until SIGTERM or SIGINT, and then releases the Lease.
pub fn run(
    cluster_options: kubernetes::Options,
    controller: Controller,
    options: Options,
    admin: SocketAddr,
    drain_listen: Option<SocketAddr>,
) -> anyhow::Result<()> {
    tokio::runtime::LocalRuntime::new()?.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let health = Arc::new(Health::default());
        if let Some(listener) = admin::bind(Some(admin))? {
            tokio::task::spawn_local(admin::serve_controller(TcpListener::from_std(listener)?, health.clone()));
        }
        if let Some(address) = drain_listen {
            raise_descriptor_limit()?;
            let listener =
                admin::listen(address).with_context(|| format!("cannot listen on --drain-listen {address}"))?;
            listener.set_nonblocking(true)?;
            let listener = TcpListener::from_std(listener)?;
            tokio::task::spawn_local(waiting::serve(listener, controller.rosters(), health.clone()));
        }
        let credentials = Arc::new(tokio::task::spawn_blocking(LocalCredentials::infer).await??);
        let model = Arc::new(Model(Mutex::new(Compiler::for_used_ports(options))));
        let mut cluster = Cluster::start(cluster_options, credentials, model, health, Some(controller)).await?;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            () = cluster.died() => anyhow::bail!("the thread that follows the cluster has died"),
        }
        cluster.resign().await;
        Ok(())
    })
}
