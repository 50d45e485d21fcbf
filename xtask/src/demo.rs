//! `cargo xtask demo`: the main job from end to end, with real pods, real eBPF and curl.
//!
//! Every claim that it prints is checked, so the tests run it too. The rig removes all it made, also after Ctrl-C.

use std::collections::BTreeMap;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nodeway_tests::{Echo, Pod, Rig, Router};

use crate::workspace::{self, Executable};
use crate::{privilege, tools};

const CONFIG: &str = "examples/demo.yaml";
/// The Service of each backend pod, in the order that gives them the addresses in [`CONFIG`].
const BACKENDS: [&str; 5] = ["stable", "stable", "stable", "canary", "canary"];
/// The Service that the rig's stand-in for kube-proxy answers as.
const BYPASS: &str = "bypass";

#[derive(clap::Args)]
pub struct Args {
    /// The second half, which runs as root once everything is built
    #[arg(long, hide = true)]
    built: bool,
}

pub fn run(args: &Args) -> Result<()> {
    if args.built {
        return show();
    }
    privilege::check()?;
    tools::install(&tools::RIG)?;
    let built = workspace::build(&["--workspace"])?;
    ensure!(command(&built)?.status()?.success(), "the demo did not finish");
    Ok(())
}

/// The command that shows the demo, given a build of the workspace.
pub fn command(built: &[Executable]) -> Result<Command> {
    let mut command = privilege::as_root(workspace::binary(built, "xtask")?, "the demo")?;
    command.args(["demo", "--built"]);
    Ok(command)
}

fn show() -> Result<()> {
    let rig = Rig::try_new()?;
    let demo = Demo { client: rig.pod(), rig: &rig };
    let web = format!("http://{}/", rig.web.ip);

    println!("\nOne node, with each pod in a network namespace of its own:\n");
    println!("  {:<8}{}", "client", demo.client.ip);
    for service in BACKENDS {
        println!("  {service:<8}{}", rig.backend_in(service, &rig.pod()).ip);
    }
    println!("\nNodeway runs on {CONFIG}, which has a route for the Service `web` at {}.", rig.web.ip);
    println!("Each curl below runs in the client pod, which has no sidecar and no proxy setting.");
    let router = demo.start_router();

    println!("\n1. A cookie picks the canary.");
    let tester = demo.curl(&["-b", "canary=always", &web])?;
    ensure!(tester[0].service == "canary", "the cookie did not lead to the canary");
    ensure!(tester[0].client == demo.client.ip.to_string(), "the backend saw {} as the caller", tester[0].client);
    println!("     The backend saw the call come from {}, the client's own address.", tester[0].client);

    println!("\n2. New users are split 90:10.");
    let users = demo.curl(&[&format!("{web}?user=[1-500]")])?;
    let on_canary = users.iter().filter(|echo| echo.service == "canary").count();
    ensure!((15..=95).contains(&on_canary), "{on_canary} of 500 users is not about a tenth");

    println!("\n3. A user who keeps cookies stays on one pod.");
    let home = demo.curl(&["-c", "cookies.txt", &web])?.remove(0).pod;
    let come_back = || {
        let visits = demo.curl(&["-b", "cookies.txt", &format!("{web}?visit=[1-50]")])?;
        ensure!(visits.iter().all(|echo| echo.pod == home), "the session left {home}");
        Ok(())
    };
    come_back()?;

    println!("\n4. Without the router, traffic still flows.");
    println!("\n   $ kill -9 {}", router.pid);
    router.kill();
    ensure!(demo.curl(&["-b", "cookies.txt", &web])?[0].service == BYPASS, "the Service did not answer");

    println!("\n5. A new router takes over, and honours the same session.");
    demo.start_router();
    come_back()?;

    drop(rig);
    println!("\nThe pods, the router and its eBPF programs have been removed.");
    Ok(())
}

struct Demo<'a> {
    rig: &'a Rig,
    client: Pod,
}

impl Demo<'_> {
    fn start_router(&self) -> Router {
        self.rig.put(&self.rig.config_dir().join("client.json"), self.client.manifest.as_bytes());
        let launch = self.rig.router().flag("--config", workspace::root().join(CONFIG));
        launch.flag("--config", self.rig.config_dir()).start()
    }

    /// Shows a curl command, runs it in the client pod, and shows who answered. There is at least one answer.
    fn curl(&self, args: &[&str]) -> Result<Vec<Echo>> {
        println!("\n   $ {}", workspace::line(Command::new("curl").args(args)));
        let mut curl = self.client.command("curl");
        // `--disable` keeps the user's own .curlrc out of it.
        curl.args(["--disable", "--silent", "--show-error", "--fail", "--max-time", "30"]).args(args);
        let output = curl.current_dir(self.rig.dir()).output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success() && complaint.is_empty(), "curl failed: {}", complaint.trim());
        let answers = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
        let answers: Vec<Echo> = answers.collect::<Result<_, _>>().context("an answer came from no backend")?;
        ensure!(!answers.is_empty(), "curl printed nothing");
        print_who_answered(&answers);
        Ok(answers)
    }
}

fn print_who_answered(answers: &[Echo]) {
    let mut services: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for echo in answers {
        services.entry(&echo.service).or_default().push(&echo.pod);
    }
    for (service, mut pods) in services.into_iter().rev() {
        let times = if answers.len() > 1 { format!("{} × ", pods.len()) } else { String::new() };
        pods.sort_unstable();
        pods.dedup();
        match service {
            BYPASS => println!("     {times}plain Service routing (here a stand-in for kube-proxy)"),
            _ => println!("     {times}{service} ({})", pods.join(", ")),
        }
    }
}
