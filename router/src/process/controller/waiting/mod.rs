//! Lets a pod wait in its `preStop` hook until its last session has ended. Every replica of the controller does this.

mod ask;
mod decision;
pub(super) mod roster;
mod rounds;
mod server;
#[cfg(test)]
mod tests;

pub use server::serve;
