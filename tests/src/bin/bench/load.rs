//! The kinds of load, each bounded in time. Every one fails if a request does.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Context, Result};
use nodeway_tests::Pod;

use crate::stage::Stage;

/// What a client sends besides Host, so that there is a usual amount to parse and copy.
const USUAL_HEADERS: [&str; 3] = ["User-Agent: bench/1.0 (Linux; x86_64)", "Accept: */*", "Accept-Encoding: gzip, br"];

#[derive(Clone)]
pub struct Target {
    /// The process whose CPU time counts.
    pub pid: u32,
    /// Where the load runs.
    pub pod: Pod,
    pub address: SocketAddr,
    pub headers: Vec<String>,
}

#[derive(Clone, Copy)]
pub enum Load<'a> {
    KeepAlive,
    H2c,
    NewConnections,
    LargeBodies,
    /// Keep-alive, going round `count` requests. In the path and the header, `#` stands for the request's number.
    Rotating {
        count: usize,
        path: &'a str,
        header: &'a str,
    },
}

impl Load<'_> {
    /// The number of requests in the generator's report, unless one of them failed.
    pub fn answered(self, report: &str) -> Option<f64> {
        if matches!(self, Load::H2c) { h2load_count(report) } else { wrk_count(report) }
    }
}

impl Target {
    pub fn all_headers(&self) -> impl Iterator<Item = &str> {
        USUAL_HEADERS.into_iter().chain(self.headers.iter().map(String::as_str))
    }

    /// `number` tells the files of loads that run together apart.
    pub fn command(&self, stage: &Stage, load: Load, number: usize, seconds: u32) -> Result<Command> {
        let mut command = self.pod.command(if matches!(load, Load::H2c) { "h2load" } else { "wrk" });
        command.args(self.all_headers().flat_map(|header| ["-H", header]));
        let duration = format!("{seconds}s");
        match load {
            Load::H2c => command.args(["-t1", "-c8", "-m8", "-D", &duration]),
            Load::LargeBodies => command.args(["-t1", "-c8", "-d", &duration]),
            _ => command.args(["-t1", "-c64", "-d", &duration]),
        };
        if let Load::NewConnections = load {
            command.args(["-H", "Connection: close"]);
        }
        if let Load::Rotating { count, path, header } = load {
            let script = stage.rig.dir().join(format!("rotate-{number}.lua"));
            let (name, value) = header.split_once(": ").context("a header without a value")?;
            fs::write(&script, rotation(count, path, name, value))?;
            command.arg("-s").arg(script);
        }
        command.arg(format!(
            "http://{}/{}",
            self.address,
            if matches!(load, Load::LargeBodies) { "large" } else { "" }
        ));
        Ok(command)
    }
}

fn rotation(count: usize, path: &str, name: &str, value: &str) -> String {
    format!(
        "local all, turn = {{}}, 0
         function init()
           for i = 0, {count} - 1 do
             wrk.headers['{name}'] = (('{value}'):gsub('#', i))
             all[i] = wrk.format(nil, (('{path}'):gsub('#', i)))
           end
         end
         function request()
           turn = (turn + 7919) % {count}
           return all[turn]
         end"
    )
}

fn wrk_count(report: &str) -> Option<f64> {
    let line = report.lines().find(|line| line.contains(" requests in "))?;
    line.split_whitespace()
        .next()?
        .parse()
        .ok()
        .filter(|_| !report.contains("Non-2xx") && !report.contains("Socket errors"))
}

fn h2load_count(report: &str) -> Option<f64> {
    let line = report.lines().find(|line| line.starts_with("requests: ") && line.contains(" 0 failed, 0 errored"))?;
    line.split(", ").find_map(|part| part.strip_suffix(" succeeded"))?.parse().ok()
}
