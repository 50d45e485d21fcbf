//! Confines the proxy process. Both steps apply to the calling thread and those that it starts, so they must come
//! before any other thread exists.

mod privileges;
mod seccomp;

pub use privileges::drop_privileges;
pub use seccomp::{MapAccess, filter_system_calls};
