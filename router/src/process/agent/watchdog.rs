//! Has the kernel kill an agent that hangs.
//!
//! The kubelet runs no liveness probe on a terminating pod, and waits for the whole grace period of over an hour. A hung
//! router would hold up an uninstall or a node's drain for that long.

use std::time::Duration;

use nix::sys::signal::{SigEvent, SigevNotify, Signal};
use nix::sys::timer::{Expiration, Timer, TimerSetTimeFlags};
use nix::time::ClockId;

/// Nearly as long as the liveness probe waits.
pub const LIMIT: Duration = Duration::from_secs(50);

/// The process is killed if this future is not polled for `limit`. It returns only on an error.
pub async fn run(limit: Duration) -> nix::Result<()> {
    let kill = SigEvent::new(SigevNotify::SigevSignal { signal: Signal::SIGKILL, si_value: 0 });
    let mut timer = Timer::new(ClockId::CLOCK_MONOTONIC, kill)?;
    loop {
        timer.set(Expiration::OneShot(limit.into()), TimerSetTimeFlags::empty())?;
        tokio::time::sleep(limit / 25).await;
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;

    use super::*;

    #[tokio::test]
    async fn only_a_process_that_stops_polling_is_killed() {
        const IN_CHILD: &str = "NODEWAY_TEST_WATCHDOG";
        const LIMIT: Duration = Duration::from_secs(1);
        if std::env::var_os(IN_CHILD).is_some() {
            let mut watchdog = std::pin::pin!(run(LIMIT));
            assert!(tokio::time::timeout(LIMIT * 3 / 2, &mut watchdog).await.is_err());
            println!("alive after the limit");
            return std::thread::sleep(LIMIT * 10);
        }
        let mut child = Command::new(std::env::current_exe().unwrap());
        child.args(["--nocapture", "only_a_process_that_stops_polling_is_killed"]).env(IN_CHILD, "1");
        let output = child.output().unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains("alive after the limit"), "{output:?}");
        assert_eq!(output.status.signal(), Some(libc::SIGKILL));
    }
}
