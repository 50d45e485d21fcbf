//! Checks of the alert rules and the dashboard in `deploy/monitoring`, with Prometheus's own promtool.

use std::fs::{self, File};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::cluster::output;
use crate::tools::{self, Tool};
use crate::workspace;

const FOLDER: &str = "deploy/monitoring";

fn promtool(args: &[&str]) -> Result<Command> {
    tools::install(&[Tool { program: "promtool", package: "prometheus" }])?;
    let mut promtool = Command::new("promtool");
    promtool.current_dir(workspace::root().join(FOLDER)).args(args);
    Ok(promtool)
}

fn read(file: &str) -> Result<String> {
    Ok(fs::read_to_string(workspace::root().join(FOLDER).join(file))?)
}

/// The rules parse, each is tested and passes, and the dashboard's queries parse.
pub fn check_files() -> Result<()> {
    output(&mut promtool(&["check", "rules", "alerts.yaml"])?)?;
    output(&mut promtool(&["test", "rules", "alerts.test.yaml"])?)?;
    let tests = read("alerts.test.yaml")?;
    for alert in read("alerts.yaml")?.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        ensure!(tests.contains(&format!("\"{alert}\"")), "no test makes {alert} fire");
    }

    // promtool parses a query only as part of a rule.
    let as_rule = |(index, query): (usize, &String)| json!({"record": format!("query_{index}"), "expr": query.replace("$__rate_interval", "1m")});
    let rules: Vec<_> = dashboard_queries()?.iter().enumerate().map(as_rule).collect();
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, json!({"groups": [{"name": "dashboard", "rules": rules}]}).to_string())?;
    output(promtool(&["check", "rules"])?.arg(file.path())).map(drop)
}

/// A live router's metrics pass promtool, and have every metric and label value that a rule or a panel selects.
pub fn check_page(page: &str) -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, page)?;
    output(promtool(&["check", "metrics"])?.stdin(File::open(&file)?))?;
    let missing = missing(&format!("{}\n{}", read("alerts.yaml")?, dashboard_queries()?.join("\n")), page);
    ensure!(missing.is_empty(), "{FOLDER} names what the router does not report: {}", missing.join(", "));
    Ok(())
}

fn dashboard_queries() -> Result<Vec<String>> {
    let dashboard: Value = serde_json::from_str(&read("dashboard.json")?)?;
    let panels = dashboard["panels"].as_array().context("the dashboard has no panels")?;
    let targets = panels.iter().filter_map(|panel| panel["targets"].as_array()).flatten();
    targets.map(|target| Ok(target["expr"].as_str().context("a panel has no query")?.to_owned())).collect()
}

/// The selectors in `queries` that no sample of `page` answers to. Matchers on Grafana's variables are left out.
fn missing(queries: &str, page: &str) -> Vec<String> {
    let mut missing = Vec::new();
    for (start, _) in queries.match_indices("nodeway_") {
        let rest = &queries[start..];
        let (name, rest) =
            rest.split_at(rest.find(|c: char| !c.is_ascii_lowercase() && c != '_').unwrap_or(rest.len()));
        let matchers = rest.strip_prefix('{').and_then(|rest| rest.split('}').next()).unwrap_or("");
        let mut wanted = vec![String::new()];
        for (label, values) in matchers.split(", ").filter(|it| !it.contains('$')).filter_map(|it| it.split_once('"')) {
            let label = label.trim_end_matches(['!', '=', '~']);
            wanted.extend(values.trim_end_matches('"').split('|').map(|value| format!("{label}=\"{value}\"")));
        }
        let samples = || page.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
        wanted.retain(|pair| !samples().any(|sample| sample.contains(pair)));
        missing.extend(wanted.iter().map(|pair| format!("{name}{{{pair}}}")));
    }
    missing
}

#[cfg(test)]
mod tests {
    use super::missing;

    #[test]
    fn a_selector_needs_its_metric_and_each_of_its_label_values() {
        let page = "# HELP nodeway_gone\nnodeway_ready 1\nnodeway_pods{state=\"failed\"} 0\n";
        for (query, expected) in [
            ("nodeway_ready > 0", vec![]),
            (r#"nodeway_pods{instance=~"$instance", state!="failed"}"#, vec![]),
            ("rate(nodeway_gone[5m]) + nodeway_read", vec!["nodeway_gone{}", "nodeway_read{}"]),
            (r#"nodeway_pods{state=~"failed|lost"}"#, vec![r#"nodeway_pods{state="lost"}"#]),
        ] {
            assert_eq!(missing(query, page), expected, "{query}");
        }
    }
}
