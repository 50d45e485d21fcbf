//! `nodeway keys`, and what a running router makes of it.

use std::fs;
use std::io::{Seek, Write};

use super::*;

/// Runs `nodeway keys` as a filter. Gives stdout, or stderr if it fails.
fn filter(args: &[&str], input: &str) -> Result<String, String> {
    let mut stdin = tempfile::tempfile().unwrap();
    stdin.write_all(input.as_bytes()).and_then(|()| stdin.rewind()).unwrap();
    let output = Command::new(nodeway_binary()).arg("keys").args(args).stdin(stdin).output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success() || stdout.is_empty(), "a failure must not give half a key set");
    assert!(!stderr.contains("secret="), "{stderr}");
    if output.status.success() { Ok(stdout) } else { Err(stderr) }
}

#[test]
fn a_key_set_is_rotated_from_stdin_to_stdout() {
    let first = filter(&["generate"], "").unwrap();
    let second = filter(&["rotate"], &first).unwrap();
    assert!(second.starts_with(&first) && second.lines().count() == 3);
    let list = filter(&["list"], &second).unwrap();
    assert!(list.starts_with("key 1: seals and opens\nkey 2: opens, and seals from "), "{list}");
    assert_eq!(filter(&["retire", "--grace", "7d"], &second).unwrap().matches("until=").count(), 1);
}

#[test]
fn each_mistake_gets_an_error_that_says_what_to_do() {
    let set = filter(&["generate"], "").unwrap();
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path().to_str().unwrap();
    filter(&["generate", "--state-dir", dir], "").unwrap();
    for (args, input, expected) in [
        (&["rotate"][..], "", "give --state-dir"),
        (&["rotate"], "bm9kZXdheS1zZXNzaW9uLWtleXM=", "not a session key set"),
        (&["rotate", "--delay", "soon"], &set, "such as 0s, 10m"),
        (&["rotate", "--delay=-5m"], &set, "such as 0s, 10m"),
        (&["retire", "--grace", "1h"], &set, "rotate first"),
        (&["generate", "--state-dir", dir], "", "use `nodeway keys rotate`"),
        (&["rotate", "--state-dir", &format!("{dir}/typo")], "", "typo: No such file"),
    ] {
        let error = filter(args, input).unwrap_err();
        assert!(error.contains(expected), "{args:?}: {error}");
    }
}

#[test]
fn a_running_router_moves_sessions_in_use_off_a_key_that_is_being_retired() {
    let rig = Rig::new();
    rig.service("app", 4);
    let router = rig.start(&app_with("name: sid"));
    let client = rig.outsider();
    let first = client.get("/");
    keys(&rig, &["rotate", "--delay", "0s"]);
    wait_for_second_key(&client);
    assert_sticks(&client, &first);

    keys(&rig, &["retire", "--grace", "1h"]);
    let renewed = nodeway_tests::wait_for("the token is replaced", || {
        Some(client.get_with("/", &[&first.cookie()])).filter(|reply| !reply.set_cookies().is_empty())
    });
    assert_eq!(renewed.pod(), first.pod());
    assert_eq!(keys(&rig, &["retire", "--grace", "0s"]), "key 2: seals and opens\n");
    router.kill();
    rig.router().start();
    assert_sticks(&client, &renewed);
    assert_eq!(client.get_with("/", &[&first.cookie()]).set_cookies().len(), 1, "the old token no longer counts");
}

#[test]
fn a_key_file_that_breaks_is_logged_without_its_secret_and_ends_no_session() {
    let rig = Rig::new();
    rig.service("app", 4);
    let router = rig.start(&app_with("name: sid"));
    let first = rig.outsider().get("/");
    let file = rig.state_dir().join("session-keys");
    let text = fs::read_to_string(&file).unwrap();
    let secret = text.rsplit_once("secret=").unwrap().1.trim();

    rig.put(&file, text.replace("secret=", "secrte="));
    router.wait_for_log("session-keys: line 2");
    assert_sticks(&rig.outsider(), &first);
    assert!(!router.log().contains(secret));
}
