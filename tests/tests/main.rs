//! Tests of the built router, from outside. Each has a rig of its own, so they need root: run `cargo xtask test`.

mod balance;
mod bypass;
mod datapath;
mod differential;
mod edge;
mod examples;
mod first_steps;
mod guards;
mod import;
mod lanes;
mod manual;
mod processes;
mod proxy;
mod rig;
mod routing;
mod sessions;
mod tap;
mod traces;
