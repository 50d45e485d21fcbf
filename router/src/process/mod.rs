//! The three processes. Each starts in its module's `run`.

pub mod admin;
pub mod agent;
pub mod controller;
pub mod proxy;
mod sandbox;
