//! What a command prints.

use std::io::{self, Write};
use std::process::ExitCode;

/// Ends a command with its output. Unlike `print!`, it does not panic on a closed pipe.
pub fn print(output: impl AsRef<[u8]>) -> anyhow::Result<ExitCode> {
    io::stdout().write_all(output.as_ref())?;
    Ok(ExitCode::SUCCESS)
}
