//! The files in `examples/` do what their comments say.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nodeway_tests::{Rig, eventually, nodeway_binary, run};

fn example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples").join(name)
}

#[test]
fn the_demo_and_the_localhost_example_pass_check() {
    for name in ["demo.yaml", "localhost.yaml"] {
        run(Command::new(nodeway_binary()).arg("check").arg(example(name)));
    }
}

#[test]
fn the_localhost_example_serves_a_user_without_privileges() {
    let rig = Rig::new();
    rig.backend_at("stable", ([127, 0, 0, 1], 8081).into());
    rig.backend_at("canary", ([127, 0, 0, 1], 8082).into());

    // The checkout may be in a folder that `nobody` cannot enter.
    let home = rig.dir().join("home");
    fs::create_dir(&home).unwrap();
    fs::set_permissions(rig.dir(), Permissions::from_mode(0o755)).unwrap();
    fs::set_permissions(&home, Permissions::from_mode(0o777)).unwrap();
    run(Command::new("install").arg(nodeway_binary()).arg(home.join("nodeway")));
    run(Command::new("install").arg(example("localhost.yaml")).arg(&home));

    let mut nobody = rig.command("setpriv");
    nobody.args(["--reuid=65534", "--regid=65534", "--clear-groups", "env", "-i"]);
    nobody.arg(format!("HOME={}", home.display())).current_dir(&home);
    let log = fs::File::create(rig.dir().join("log")).unwrap();
    nobody.args(["./nodeway", "run", "--config", "localhost.yaml"]).stdout(log.try_clone().unwrap()).stderr(log);
    let mut router = nobody.spawn().unwrap();
    let client = rig.outsider().port(8080).host("localhost:8080");
    eventually("the Gateway answers", || {
        assert_eq!(router.try_wait().unwrap(), None, "{}", fs::read_to_string(rig.dir().join("log")).unwrap());
        client.try_send("/").is_ok()
    });

    let tester = client.get_with("/", &["Cookie: canary=always"]);
    assert_eq!((tester.service(), tester.header("x-served-by")), ("canary", Some("canary")));
    for _ in 0..30 {
        let first = client.get("/");
        assert_eq!((first.header("x-served-by"), first.set_cookies().len()), (Some(first.service()), 1));
        assert_eq!(client.get_with("/", &[&first.cookie()]).service(), first.service());
    }
    router.kill().unwrap();
    router.wait().unwrap();
}
