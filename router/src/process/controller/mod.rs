//! The controller process, and the tasks that write to the cluster. `nodeway controller` runs them, and so does a
//! router without `--read-only`.

mod draining;
mod keys;
mod leader;
mod lease;
mod metadata;
mod options;
mod pass;
mod publish;
mod run;
mod services;
mod status;
mod taint;
mod uninstall;
mod waiting;
mod write;

pub use leader::Controller;
pub use options::{DEFAULT_ROUTERS, Options, Owners, Process, ServiceType};
pub use run::run;
pub use uninstall::delete_services;
