//! The router's own log, on stderr.

use std::cell::Cell;
use std::fmt;
use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use super::Sink;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

pub fn start_log(level: LogLevel) -> io::Result<Sink> {
    let level = match level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    let sink = Sink::start("log", io::stderr());
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let format = tracing_subscriber::fmt::layer().with_target(false).with_ansi(colour).with_writer(sink.writer.clone());
    // Libraries stay at warnings whatever the level: their debug output holds header values.
    // kube's warnings repeat ours at every retry, and quote a response that does not parse, which may hold a Secret.
    let targets = Targets::new()
        .with_target("nodeway", level)
        .with_target("kube", LevelFilter::ERROR)
        .with_default(level.min(LevelFilter::WARN));
    tracing_subscriber::registry().with(format).with(targets).try_init().map_err(io::Error::other)?;
    Ok(sink)
}

/// Lets a few lines of one kind through each second, so that a flood of errors is not a flood of log.
#[derive(Default)]
pub struct Throttle {
    second: Cell<Option<Instant>>,
    passed: Cell<u32>,
    held_back: Cell<u64>,
}

impl Throttle {
    const LINES_A_SECOND: u32 = 5;

    /// Logs a warning, with the number that were held back before it.
    pub fn warn(&self, line: fmt::Arguments<'_>) {
        match self.admit(Instant::now()) {
            None => {}
            Some(0) => tracing::warn!("{line}"),
            Some(held_back) => tracing::warn!("{line} ({held_back} more not logged)"),
        }
    }

    fn admit(&self, now: Instant) -> Option<u64> {
        if self.second.get().is_none_or(|began| now.duration_since(began) >= Duration::from_secs(1)) {
            self.second.set(Some(now));
            self.passed.set(0);
        }
        if self.passed.get() == Self::LINES_A_SECOND {
            self.held_back.set(self.held_back.get() + 1);
            return None;
        }
        self.passed.set(self.passed.get() + 1);
        Some(self.held_back.take())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_past_the_rate_are_counted_in_the_next_one() {
        let throttle = Throttle::default();
        let start = Instant::now();
        assert_eq!((0..20).filter_map(|_| throttle.admit(start)).count(), 5);
        assert_eq!(throttle.admit(start + Duration::from_secs(1)), Some(15));
    }
}
