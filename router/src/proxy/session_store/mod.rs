//! The client of the Valkey or Redis server through which routers share learned sessions.
//!
//! One thread has one connection. It sends whatever jobs are queued as one transaction, so that no key is ever left
//! without its expiry.

mod connect;
mod options;

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Context, anyhow};
pub use options::{StoreArgs, StoreOptions};
use redis::Value;
use redis::aio::MultiplexedConnection;
use tokio::sync::mpsc::Receiver;
use tokio::time::{sleep, timeout};

use crate::ipc::Agent;
use crate::routing::session::Sessions;
use crate::routing::session::store::{Job, Store};

const MAX_BATCH: usize = 256;
/// An idle connection is tested this often, so that it is no request that finds it dead.
const PING_INTERVAL: Duration = Duration::from_secs(5);
const RECONNECT_AFTER: Duration = Duration::from_secs(1);

/// Does the jobs of the store of `sessions`, for as long as the process lives.
pub fn run(options: &StoreOptions, agent: &Agent, sessions: &Sessions, jobs: Receiver<Job>) -> anyhow::Result<()> {
    let store = sessions.store().context("the sessions have no store")?;
    let mut client = Client { options, sessions, store, jobs, last_error: None };
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        loop {
            let Err(error) = client.connect_and_serve(agent).await;
            client.note_failure(error.to_string());
            sleep(RECONNECT_AFTER).await;
        }
    })
}

struct Client<'a> {
    options: &'a StoreOptions,
    sessions: &'a Sessions,
    store: &'a Store,
    jobs: Receiver<Job>,
    /// What was last logged, until the store has answered again.
    last_error: Option<String>,
}

impl Client<'_> {
    async fn connect_and_serve(&mut self, agent: &Agent) -> anyhow::Result<Infallible> {
        let (connection, driver) = connect::connect(self.options, agent).await?;
        tokio::select! {
            biased;
            failure = self.serve(connection) => failure,
            () = driver => Err(anyhow!("it closed the connection")),
        }
    }

    async fn serve(&mut self, mut connection: MultiplexedConnection) -> anyhow::Result<Infallible> {
        redis::cmd("PING").exec_async(&mut connection).await?;
        self.store.set_up(true);
        if self.last_error.take().is_some() {
            tracing::info!("the session store at {} answers again", self.options);
        }
        let mut batch = Vec::new();
        loop {
            match timeout(PING_INTERVAL, self.jobs.recv_many(&mut batch, MAX_BATCH)).await {
                Ok(0) => return Err(anyhow!("its queue is closed")),
                Ok(_) => self.send(std::mem::take(&mut batch), &mut connection).await?,
                Err(_) => redis::cmd("PING").exec_async(&mut connection).await?,
            }
        }
    }

    async fn send(&self, batch: Vec<Job>, connection: &mut MultiplexedConnection) -> anyhow::Result<()> {
        let mut commands = redis::pipe();
        commands.atomic();
        let mut reads = Vec::new();
        let mut waiting = Vec::new();
        for job in batch {
            match job {
                Job::Read(read) => {
                    commands.cmd("HVALS").arg(read.id.stored_key());
                    reads.push(read);
                }
                Job::Write { key, field, value, lifetime_ms } => {
                    commands.cmd("HSET").arg(&key).arg(field).arg(value.as_slice()).ignore();
                    commands.cmd("PEXPIRE").arg(key).arg(lifetime_ms).ignore();
                }
                Job::Delete { key, field } => {
                    commands.cmd("HDEL").arg(key).arg(field).ignore();
                }
                Job::Notify(notify) => waiting.push(notify),
            }
        }
        let replies: Vec<Value> =
            if commands.is_empty() { Vec::new() } else { commands.query_async(connection).await? };
        for (read, reply) in reads.iter().zip(&replies) {
            let values = reply.as_sequence().unwrap_or_default().iter();
            let values =
                values.filter_map(|it| if let Value::BulkString(bytes) = it { Some(&bytes[..]) } else { None });
            self.sessions.merge_stored(read, values);
        }
        for notify in waiting {
            let _ = notify.send(());
        }
        Ok(())
    }

    fn note_failure(&mut self, error: String) {
        self.store.set_up(false);
        if self.last_error.as_ref() != Some(&error) {
            tracing::warn!("requests go on without the session store at {}: {error}", self.options);
        }
        self.last_error = Some(error);
    }
}
