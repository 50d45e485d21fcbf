//! The tasks that write to the cluster.

pub mod leader;
pub mod lease;
pub mod metadata;
pub mod pass;
pub mod publish;
pub mod services;
pub mod status;
mod taint;
pub mod uninstall;

use super::secrets::{record, store};
use super::{Context, api, context, credentials, health, json, reflector, secrets, watch};
