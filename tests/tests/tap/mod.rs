//! `nodeway tap`, and the record of a request that it shows.

mod past;
mod present;
mod secrets;

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use nodeway_tests::{Process, Rig, Router, eventually, nodeway_binary, run, wait_for};
use serde_json::Value;

fn command(router: &Router, flags: &[&str]) -> Command {
    let mut command = Command::new(nodeway_binary());
    command.args(["tap", "--admin", &router.admin.to_string()]).args(flags);
    command
}

fn parse(lines: &str) -> Vec<Value> {
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The failures that the router has kept.
fn past(router: &Router, flags: &[&str]) -> Vec<Value> {
    parse(&run(command(router, flags).args(["--since", "1h", "--json"])))
}

/// A request is recorded a moment after its client has the response.
#[track_caller]
fn await_past(router: &Router, flags: &[&str], count: usize) -> Vec<Value> {
    let found = wait_for("the failures are recorded", || Some(past(router, flags)).filter(|all| all.len() >= count));
    assert_eq!(found.len(), count, "{found:#?}");
    found
}

/// A `nodeway tap` that is running.
struct Tap {
    process: Process,
    out: PathBuf,
}

impl Tap {
    /// Returns when the router has begun to send it requests.
    fn start(rig: &Rig, router: &Router, flags: &[&str]) -> Self {
        let out = rig.dir().join(format!("tap-{}", fastrand::u64(..)));
        let mut command = command(router, flags);
        command.stdout(File::create(&out).unwrap()).stderr(File::create(out.with_extension("err")).unwrap());
        let tap = Self { process: Process(command.spawn().unwrap()), out };
        eventually("the tap is open", || tap.stderr().contains(" requests"));
        tap
    }

    fn stderr(&self) -> String {
        fs::read_to_string(self.out.with_extension("err")).unwrap()
    }

    /// Waits until it has printed at least so many whole lines, and returns all of them.
    #[track_caller]
    fn lines(&self, count: usize) -> String {
        let is_enough = |text: &String| text.ends_with('\n') && text.lines().count() >= count;
        wait_for("the tap has printed enough", || fs::read_to_string(&self.out).ok().filter(is_enough))
    }
}
