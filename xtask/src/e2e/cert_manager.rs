//! `cargo xtask cert-manager`: the first example of docs/edge.md gets its certificate, on the local cluster.
//!
//! Pebble, the test server of Let's Encrypt, takes the place of the real one. It checks each challenge through the
//! Gateway's address. The example is applied as it is written, but for that server's URL.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::operating::await_condition;
use super::server::Server;
use super::world::{self, NAMESPACE, World};
use crate::cluster::image::Image;
use crate::cluster::{Choice, output, programs, wait};
use crate::tools::{self, Tool};
use crate::workspace;

const HOST: &str = "shop.example.com";
const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";
const ACME: &str = "127.0.0.1:14000";
const MANAGEMENT: &str = "127.0.0.1:15000";
const DNS: &str = "127.0.0.1:8053";
const SOLVER_IMAGE: &str = "nodeway.test/acmesolver:1";

pub fn run() -> Result<()> {
    tools::install(&[Tool { program: "curl", package: "curl" }])?;
    let (work, bin) = (tempfile::tempdir()?, programs::cache("bin")?);
    let build = ["build", "-trimpath", "-buildvcs=false", "-ldflags=-s -w", "-o"];
    workspace::run(go()?.args(build).arg(&bin).args(["./...", "tool"]))?;
    let source = output(go()?.args(["list", "-m", "-f", "{{.Dir}}", "github.com/cert-manager/cert-manager"]))?;

    let cluster = Choice::local().open("cert-manager")?;
    let world = World::set_up(&cluster, |tag| cluster.install_tag(tag, &[]))?;
    cluster.install_crds(&[Path::new(&source).join("deploy/crds")])?;
    let solver = Image::new(&[SOLVER_IMAGE], &["acmesolver"]).program(bin.join("acmesolver"), "/bin/acmesolver");
    cluster.load(&solver.user(65532).pack()?)?;
    follow_example(&world, &bin, work.path()).inspect_err(|_| {
        world::describe(&cluster);
        for log in ["pebble.log", "cert-manager.log"] {
            eprintln!("\n{log}:\n{}", fs::read_to_string(work.path().join(log)).unwrap_or_default());
        }
    })
}

fn go() -> Result<Command> {
    let mut go = programs::go()?;
    go.current_dir(workspace::root().join("xtask/cert-manager"));
    Ok(go)
}

fn follow_example(world: &World, bin: &Path, work: &Path) -> Result<()> {
    println!("Before there is a certificate, HTTP redirects and HTTPS says what it lacks");
    let client = Client { world, address: apply_example(world)?, roots: work.join("roots.pem") };
    await_condition(world, "gateway/edge", "/listeners/1", ("ResolvedRefs", "False", "InvalidCertificateRef"))?;
    wait::until("the redirect", wait::PATIENCE, || client.check_redirect())?;

    println!("The challenge wins over the redirect, and HTTPS serves a certificate that curl verifies");
    let _servers = start_servers(world, bin, work, &client.address)?;
    let roots = format!("https://{MANAGEMENT}/roots/0");
    let download = || output(curl(world)?.arg("--cacert").arg(work.join("pebble.crt")).arg(&roots));
    fs::write(&client.roots, wait::until("Pebble's root", wait::PATIENCE, download)?)?;
    let first = wait::until("the certificate", wait::PATIENCE, || client.certificate())?;
    await_condition(world, "gateway/edge", "/listeners/1", ("Programmed", "True", "Programmed"))?;
    await_no_solver(world)?;

    println!("A renewal passes a new challenge, and fails no request");
    renew(world)?;
    let mut requests = 0;
    // A failed request ends the wait.
    wait::until("the renewed certificate", wait::PATIENCE, || {
        requests += 1;
        let served = client.certificate();
        ensure!(served.as_ref().ok() != Some(&first), "the first is still served");
        Ok(served)
    })??;
    println!("     request {requests} got the new certificate");
    await_no_solver(world)?;
    let validated = fs::read_to_string(work.join("pebble.log"))?.matches("set VALID by completed challenge").count();
    ensure!(validated == 2, "Pebble validated {validated} challenges");
    client.check_redirect()
}

/// Returns the Gateway's address.
fn apply_example(world: &World) -> Result<String> {
    let page = fs::read_to_string(workspace::root().join("docs/edge.md"))?;
    let example = page.split("```yaml\n").nth(1).and_then(|rest| rest.split("```").next());
    let example = example.filter(|it| it.contains(LETS_ENCRYPT)).context("docs/edge.md starts with no such example")?;
    // The other scenarios' Gateway has the same name.
    world.kubectl(&["delete", "httproute/edge", "gateway/edge", "--cascade=foreground"])?;
    world.kubectl(&["expose", "deployment/stable", "--name=shop", "--port=80", "--target-port=8080"])?;
    let example = example.replace(LETS_ENCRYPT, &format!("https://{ACME}/dir"));
    world.cluster.kubectl_with(&["--namespace", NAMESPACE, "apply", "--filename=-"], &example)?;
    wait::until("the Gateway's address", wait::PATIENCE, || {
        Ok(world.get("gateway/edge")?["status"]["addresses"][0]["value"].as_str().context("it has none")?.to_owned())
    })
}

/// Starts Pebble, a DNS server that gives `address` for every name, and cert-manager.
fn start_servers(world: &World, bin: &Path, work: &Path, address: &str) -> Result<[Server; 3]> {
    let [certificate, key, config] = ["pebble.crt", "pebble.key", "pebble.json"].map(|name| work.join(name));
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
    fs::write(&certificate, made.cert.pem())?;
    fs::write(&key, made.signing_key.serialize_pem())?;
    let settings = json!({
        "listenAddress": ACME,
        "managementListenAddress": MANAGEMENT,
        "certificate": certificate,
        "privateKey": key,
        "httpPort": 80,
        "keyAlgorithm": "ecdsa",
        "retryAfter": {"authz": 1, "order": 1},
    });
    fs::write(&config, json!({"pebble": settings}).to_string())?;
    let start = |program: &str, variables: &[&str], args: &[&str]| {
        let path = bin.join(program).display().to_string();
        let line = [variables, &[&*path], args].concat();
        Server::start(world, Path::new("env"), &line, &work.join(format!("{program}.log")))
    };
    let only_dns = ["-http01=", "-https01=", "-tlsalpn01=", "-doh=", "-management=127.0.0.1:8055", "-defaultIPv6="];
    let kubeconfig = format!("-kubeconfig={}", world.cluster.kubeconfig.display());
    Ok([
        start("pebble-challtestsrv", &[], &[&only_dns[..], &["-dnsserver", DNS, "-defaultIPv4", address]].concat())?,
        start(
            "pebble",
            &["PEBBLE_VA_NOSLEEP=1", "PEBBLE_AUTHZREUSE=0", "PEBBLE_WFE_NONCEREJECT=0"],
            &["-dnsserver", DNS, &format!("-config={}", config.display())],
        )?,
        start(
            "cert-manager",
            &[&format!("SSL_CERT_FILE={}", certificate.display())],
            &[&kubeconfig, "-nameserver", DNS, "-solver-image", SOLVER_IMAGE],
        )?,
    ])
}

/// Does what `cmctl renew` does.
fn renew(world: &World) -> Result<()> {
    let issuing = json!({"type": "Issuing", "status": "True", "reason": "ManuallyTriggered"});
    let patch = json!([{"op": "add", "path": "/status/conditions/-", "value": issuing}]).to_string();
    world.kubectl(&["patch", "certificate/shop-tls", "--subresource=status", "--type=json", "-p", &patch]).map(drop)
}

fn await_no_solver(world: &World) -> Result<()> {
    wait::until("the challenge and its route to go", wait::PATIENCE, || {
        let left = world.kubectl(&["get", "challenges,httproutes", "--output=name"])?;
        ensure!(!left.contains("acme"), "there are:\n{left}");
        Ok(())
    })
}

fn curl(world: &World) -> Result<Command> {
    let mut curl = world.cluster.command("curl")?;
    curl.args(["--silent", "--show-error", "--fail", "--max-time", "30", "--noproxy", "*"]);
    Ok(curl)
}

/// A client outside the cluster.
struct Client<'a> {
    world: &'a World<'a>,
    address: String,
    roots: PathBuf,
}

impl Client<'_> {
    /// `format` is that of curl's `--write-out`.
    fn get(&self, scheme: &str, format: &str) -> Result<String> {
        let mut curl = curl(self.world)?;
        curl.args(["--connect-to", &format!("{HOST}::{}:", self.address), "--output", "/dev/null"]);
        if scheme == "https" {
            curl.arg("--cacert").arg(&self.roots);
        }
        output(curl.args(["--write-out", format, &format!("{scheme}://{HOST}/cart")]))
    }

    fn check_redirect(&self) -> Result<()> {
        let answer = self.get("http", "%{http_code} %{redirect_url}")?;
        ensure!(answer == format!("301 https://{HOST}/cart"), "HTTP answers {answer}");
        Ok(())
    }

    /// The chain with which a request reached the shop.
    fn certificate(&self) -> Result<String> {
        let answer = self.get("https", "%{http_code} %{certs}")?;
        ensure!(answer.starts_with("200 ") && answer.contains("Pebble"), "HTTPS answers {answer}");
        Ok(answer)
    }
}
