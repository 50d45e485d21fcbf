//! The kinds of load, each bounded in time. Every one fails if a request does.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use nodeway_tests::{Pod, go_peer};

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
    /// For [`Load::Users`]: a file with a user on each line, as a Cookie field, a tab, and the pod that it must reach.
    pub users: Option<PathBuf>,
}

#[derive(Clone, Copy)]
pub enum Load<'a> {
    KeepAlive,
    /// Keep-alive, going round the target's users.
    Users,
    /// The same, through a rule that sets a response header.
    Filtered,
    H2c,
    /// The same, which gives way on its core to anything else.
    H2cAtIdlePriority,
    /// HTTP/2 over TLS.
    H2,
    NewConnections,
    LargeBodies,
    Uploads,
    Https,
    Handshakes,
    Grpc,
    WebSocket,
    /// Keep-alive, with a `traceparent` that says of one request in a hundred that it is sampled.
    Traced,
    /// Keep-alive, going round `count` requests. In the path and the header, `#` stands for the request's number.
    Rotating {
        count: usize,
        path: &'a str,
        header: &'a str,
    },
    /// Keep-alive, going round the cookies in this file, which has one on each line.
    Cookies(&'a Path),
}

/// A proxy's listeners, in the order of their ports.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Listener {
    Http1,
    H2c,
    /// HTTP/1.1, to the Go backend.
    Streams,
    Grpc,
    Https,
    /// HTTP/1.1, with a response filter.
    Filtered,
}

impl Load<'_> {
    pub fn listener(self) -> Listener {
        match self {
            Load::KeepAlive | Load::NewConnections | Load::LargeBodies | Load::Rotating { .. } => Listener::Http1,
            Load::Users | Load::Cookies(_) | Load::Traced => Listener::Http1,
            Load::Filtered => Listener::Filtered,
            Load::H2c | Load::H2cAtIdlePriority => Listener::H2c,
            Load::Uploads | Load::WebSocket => Listener::Streams,
            Load::Grpc => Listener::Grpc,
            Load::Https | Load::H2 | Load::Handshakes => Listener::Https,
        }
    }

    /// The number of requests in the generator's report, unless one of them failed.
    pub fn answered(self, report: &str) -> Option<f64> {
        if matches!(self, Load::H2c | Load::H2cAtIdlePriority | Load::H2) {
            h2load_count(report)
        } else {
            wrk_count(report)
        }
    }
}

impl Target {
    pub fn new(pid: u32, pod: &Pod, address: impl Into<SocketAddr>, headers: &[&str]) -> Self {
        let headers = headers.iter().map(ToString::to_string).collect();
        Self { pid, pod: pod.clone(), address: address.into(), headers, users: None }
    }

    pub fn all_headers(&self) -> impl Iterator<Item = &str> {
        USUAL_HEADERS.into_iter().chain(self.headers.iter().map(String::as_str))
    }

    /// `number` tells the files of loads that run together apart.
    pub fn command(&self, stage: &Stage, load: Load, number: usize, seconds: u32) -> Result<Command> {
        let (duration, address) = (format!("{seconds}s"), self.address);
        let generator = |program: &str, options: &str| {
            let mut command = self.pod.command(program);
            command.args(options.split(' ')).arg(&duration).args(self.all_headers().flat_map(|header| ["-H", header]));
            command
        };
        let wrk = |connections: u32| generator("wrk", &format!("-t1 -c{connections} -d"));
        let scripted = |connections: u32, script: &str| {
            let path = stage.rig.dir().join(format!("load-{number}.lua"));
            let mut command = wrk(connections);
            command.arg("-s").arg(&path);
            fs::write(path, script).map(|()| command)
        };
        let go = |mode: &str| {
            let mut command = generator(&go_peer("load").to_string_lossy(), "-d");
            command.arg(mode);
            (command, address.to_string())
        };
        let url = |path: &str| format!("http://{address}{path}");
        let (mut command, target) = match load {
            Load::KeepAlive => (wrk(64), url("/")),
            Load::Users | Load::Filtered => {
                let users = self.users.as_deref().context("the target has no users")?;
                (scripted(64, &user_rotation(users))?, url("/"))
            }
            Load::Traced => (scripted(64, TRACED)?, url("/")),
            Load::NewConnections => (scripted(64, "wrk.headers.Connection = 'close'")?, url("/")),
            Load::H2c => (generator("h2load", "-t1 -c8 -m8 -D"), url("/")),
            Load::H2cAtIdlePriority => (generator("chrt", "--idle 0 h2load -t1 -c8 -m8 -D"), url("/")),
            Load::H2 => (generator("h2load", "-t1 -c8 -m8 -D"), format!("https://{address}/")),
            Load::LargeBodies => (wrk(8), url("/large")),
            Load::Uploads => (scripted(8, "wrk.method = 'POST' wrk.body = ('x'):rep(2^20)")?, url("/upload")),
            Load::Https => (wrk(64), format!("https://{address}/")),
            Load::Handshakes => go("handshakes"),
            Load::Grpc => go("grpc"),
            Load::WebSocket => go("websocket"),
            Load::Cookies(file) => (scripted(64, &cookie_rotation(file))?, url("/")),
            Load::Rotating { count, path, header } => {
                let (name, value) = header.split_once(": ").context("a header without a value")?;
                (scripted(64, &rotation(count, path, name, value))?, url("/"))
            }
        };
        command.arg(target);
        Ok(command)
    }
}

const TRACED: &str = "
    local all, turn = {}, 0
    function init()
      for i = 0, 99 do
        wrk.headers.traceparent = ('00-4bf92f3577b34da6a3ce929d%08x-00f067aa0ba902b7-%s'):format(i, i == 0 and '01' or '00')
        all[i] = wrk.format()
      end
    end
    function request()
      turn = (turn + 1) % 100
      return all[turn]
    end";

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

fn user_rotation(file: &Path) -> String {
    format!(
        "local all, turn = {{}}, 0
         function init()
           wrk.headers.Cookie, wrk.headers['X-Want'] = nil, nil
           local start = wrk.format():sub(1, -3)
           for line in io.lines('{}') do
             local cookie, pod = line:match('(.*)\\t(.*)')
             all[#all + 1] = start .. cookie .. '\\r\\nX-Want: ' .. pod .. '\\r\\n\\r\\n'
           end
         end
         function request()
           turn = turn % #all + 1
           return all[turn]
         end",
        file.display()
    )
}

fn cookie_rotation(file: &Path) -> String {
    format!(
        "local cookies, turn, start = {{}}, 0, nil
         function init()
           for line in io.lines('{}') do cookies[#cookies + 1] = line end
           start = wrk.format():sub(1, -3) .. 'Cookie: '
         end
         function request()
           turn = turn % #cookies + 1
           return start .. cookies[turn] .. '\\r\\n\\r\\n'
         end",
        file.display()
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
