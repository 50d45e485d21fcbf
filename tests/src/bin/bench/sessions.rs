//! What counting sessions costs, in memory and in CPU.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use nodeway_tests::{Router, nodeway_binary};
use serde_json::json;

use crate::load::{Load, Target};
use crate::manifests::{FRONT, route, service};
use crate::report::{table, together};
use crate::stage::{BACKENDS, HTTP1_PORT, Stage, resident_mib};
use crate::{Args, Part, turns};

const FEW: usize = 100;
/// So many of the users return in turn, while the CPU is measured.
const RETURNING: usize = 100_000;
/// Long enough for the allocator to return what was freed.
const SETTLE: Duration = Duration::from_secs(3);
const WANT: &str = "X-Want: stable";
const STICKY: &str = "sessionPersistence: {sessionName: sticky}";

/// A router on a node of its own, and a file with the cookies of its users.
struct Case {
    name: String,
    target: Target,
    cookies: PathBuf,
    router: Router,
    stage: Stage,
}

pub fn run(args: &Args) -> Result<()> {
    if !args.wants(Part::Sessions) {
        return Ok(());
    }
    let own = nodeway_binary();
    let many = Case::new(format!("{} sessions", args.sessions), &own, STICKY, args)?;
    many.start_sessions(FEW)?;
    sleep(SETTLE);
    let before = resident_mib(many.router.pid)?;
    many.start_sessions(args.sessions)?;
    sleep(SETTLE);
    let grown = resident_mib(many.router.pid)? - before;
    let counted = many.router.metric("nodeway_active_sessions", &[]);
    let row =
        vec![args.sessions.to_string(), args.session_pods.to_string(), counted.to_string(), format!("{grown:.1}")];
    table("Memory of counted sessions", &["Sessions", "Pods", "Counted", "More memory, MiB"], [row]);

    let few = Case::new(format!("{FEW} sessions"), &own, STICKY, args)?;
    few.start_sessions(FEW)?;
    // Its requests carry the same cookies, which it neither opens nor counts.
    let plain = Case::new("No persistence".to_owned(), &own, "", args)?;
    fs::copy(&many.cookies, &plain.cookies)?;
    let mut cases = vec![many, few, plain];
    for binary in &args.against {
        let other = Case::new(binary.to_string_lossy().into_owned(), binary, STICKY, args)?;
        other.start_sessions(args.sessions.min(RETURNING))?;
        let plain = Case::new(format!("{}, no persistence", other.name), binary, "", args)?;
        fs::copy(&other.cookies, &plain.cookies)?;
        cases.extend([other, plain]);
    }
    let results = together(cases.len(), args.rounds, |order| {
        let load = |&case: &usize| (&cases[case].target, Load::Cookies(&cases[case].cookies));
        let loads: Vec<_> = order.iter().map(load).collect();
        Ok(turns::measure(&cases[0].stage, &loads, args.seconds)?.iter().map(|sample| [sample.cpu_micros]).collect())
    })?;
    let rows = cases
        .iter()
        .zip(&results)
        .map(|(case, [cpu])| vec![case.name.clone(), cpu.show(1), results[0][0].over(cpu).show(3)]);
    table("CPU with counted sessions", &["Router", "CPU per request, µs", "The first row against this"], rows);
    Ok(())
}

impl Case {
    /// All of its pods are one server of the backend.
    fn new(name: String, binary: &Path, persistence: &str, args: &Args) -> Result<Self> {
        let endpoint = |pod| json!({"addresses": [BACKENDS[0].1], "targetRef": {"name": format!("pod-{pod}")}});
        let slice = json!({
            "apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice", "addressType": "IPv4",
            "metadata": {"name": "front", "labels": {"kubernetes.io/service-name": "front"}},
            "ports": [{"name": "http", "port": HTTP1_PORT}],
            "endpoints": (0..args.session_pods).map(endpoint).collect::<Vec<_>>(),
        });
        let route =
            route("front", "front", 80, &format!("- {{backendRefs: [{{name: front, port: 80}}], {persistence}}}"));
        let stage = Stage::new()?;
        let router =
            stage.router(&format!("{}{route}\n---\n{slice}\n", service("front", FRONT, ""))).binary(binary).start();
        let target = Target::new(router.pid, &stage.pod, (FRONT, 80), &[WANT]);
        Ok(Self { name, target, cookies: stage.rig.dir().join("cookies"), router, stage })
    }

    /// Sends `count` requests without a cookie, and keeps the first cookies that they get.
    fn start_sessions(&self, count: usize) -> Result<()> {
        let script = self.stage.rig.dir().join("start.lua");
        let cookies = self.cookies.display();
        let text = format!(
            "local started, file = 0, nil
             function init() file = io.open('{cookies}', 'w') end
             function response(status, headers)
               local cookie = headers['set-cookie'] or headers['Set-Cookie']
               if status ~= 200 or not cookie then os.exit(1) end
               started = started + 1
               if started <= {RETURNING} then file:write(cookie:match('^[^;]*'), '\\n') end
               if started == {count} then file:close() os.exit(0) end
             end
             function done() os.exit(1) end"
        );
        fs::write(&script, text)?;
        let mut wrk = self.stage.pod.command("wrk");
        wrk.args(["-t1", "-c64", "-d20m", "-H", WANT, "-s"]).arg(script).arg(format!("http://{FRONT}/"));
        ensure!(wrk.stdout(Stdio::null()).status()?.success(), "{} did not start {count} sessions", self.name);
        Ok(())
    }
}
