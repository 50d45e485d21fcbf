//! What lanes cost a request, as there are more of them.

use std::net::Ipv4Addr;

use anyhow::Result;

use crate::load::{Load, Target};
use crate::manifests::{app_ip, endpoints, route, service};
use crate::report::{table, together};
use crate::stage::Stage;
use crate::{Args, Part, turns};

const LANES: usize = 1000;

struct Case {
    name: &'static str,
    has_field: bool,
    services: usize,
    /// The lane that each request names. `#` goes round [`LANES`] numbers.
    lane: &'static str,
    /// The backend servers that must answer: the baseline's are `stable`, and every lane's are `canary`.
    wanted: &'static str,
}

const CASES: [Case; 5] = [
    Case { name: "None, and no `lanes` field", has_field: false, services: 0, lane: "pr-#", wanted: "stable" },
    Case { name: "None", has_field: true, services: 0, lane: "pr-#", wanted: "stable" },
    Case { name: "1,000, and requests name others", has_field: true, services: LANES, lane: "no-#", wanted: "stable" },
    Case { name: "1,000, and requests name one", has_field: true, services: LANES, lane: "pr-500", wanted: "canary" },
    Case { name: "1,000, and requests go round all", has_field: true, services: LANES, lane: "pr-#", wanted: "canary" },
];

fn address(case: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 96, 203, case as u8 + 1)
}

/// Each case has a Service to dial. Its backend is `cart`, which has the lanes, or `alone`, which has none.
fn manifests() -> String {
    let mut yaml = String::new();
    for (name, number) in [("cart", LANES), ("alone", LANES + 1)] {
        yaml += &(service(name, app_ip(number), "") + &endpoints(name, "stable"));
    }
    for lane in 0..LANES {
        let labelled = format!("cart-{lane}, labels: {{nodeway.dev/lane: pr-{lane}, nodeway.dev/lane-of: cart}}");
        yaml += &(service(&labelled, app_ip(lane), "") + &endpoints(&format!("cart-{lane}"), "canary"));
    }
    for (index, case) in CASES.iter().enumerate() {
        let name = format!("case-{index}");
        let backend = if case.services > 0 { "cart" } else { "alone" };
        let lanes = if case.has_field { ", lanes: {from: [{baggage: lane}]}" } else { "" };
        yaml += &service(&name, address(index), "");
        yaml += &route(&name, &name, 80, &format!("- {{backendRefs: [{{name: {backend}, port: 80}}]{lanes}}}"));
    }
    yaml
}

pub fn run(args: &Args) -> Result<()> {
    if !args.wants(Part::Lanes) {
        return Ok(());
    }
    let stage = Stage::new()?;
    let pid = stage.router(&manifests()).start().pid;
    let target = |(index, case): (usize, &Case)| {
        Target::new(pid, &stage.pod, (address(index), 80), &[&format!("X-Want: {}", case.wanted)])
    };
    let targets: Vec<_> = CASES.iter().enumerate().map(target).collect();
    let headers = CASES.map(|case| format!("Baggage: lane={}", case.lane));
    let results = together(CASES.len(), args.rounds, |order| {
        let load = |&case: &usize| (&targets[case], Load::Rotating { count: LANES, path: "/", header: &headers[case] });
        let loads: Vec<_> = order.iter().map(load).collect();
        Ok(turns::measure(&stage, &loads, args.seconds)?.iter().map(|sample| [sample.cpu_micros]).collect())
    })?;
    let rows = CASES.iter().zip(&results);
    let rows = rows.map(|(case, [cpu])| vec![case.name.to_owned(), cpu.show(1), cpu.over(&results[1][0]).show(3)]);
    table("Many lanes on one Service", &["Lanes", "CPU per request, µs", "Against none"], rows);
    Ok(())
}
