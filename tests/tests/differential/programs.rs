//! Real clients and servers. Each test names some output that the direct run must have, so that two failures cannot
//! pass as equal.

use std::ffi::OsStr;
use std::fs;
use std::net::TcpStream;
use std::path::Path;

use nodeway_tests::{SYSTEM_PYTHON, eventually, go_peer};

use super::setup::{Setup, Upstream, Way};
use super::transcript::difference;

/// In a command line and in a transcript, this stands for the address that the client dials or the server binds.
const ADDRESS: &str = "ADDRESS";

fn peer(file: &str) -> String {
    format!("{}/peers/{file}", env!("CARGO_MANIFEST_DIR"))
}

fn gohttp(role: &str) -> Vec<String> {
    line(&[go_peer("gohttp").to_str().unwrap(), role, ADDRESS])
}

fn python(file: &str, args: &[&str]) -> Vec<String> {
    line(&[&[SYSTEM_PYTHON, &peer(file)], args].concat())
}

fn line(words: &[&str]) -> Vec<String> {
    words.iter().map(|&word| word.to_owned()).collect()
}

/// A running server behind a Service and the Gateway. Both ends run in the rig's folder, where `upload` is 1 MB of text.
struct Server {
    upstream: Upstream,
    setup: Setup,
}

impl Server {
    fn http1(command: &[String]) -> Server {
        Server::start(command, 9000, false)
    }

    fn start(command: &[String], port: u16, declares_h2c: bool) -> Server {
        let upstream = Upstream { number: 1, port, hostname: None, declares_h2c };
        let setup = Setup::new(std::slice::from_ref(&upstream));
        let (dir, address) = (setup.rig.dir(), upstream.backend());
        fs::create_dir(dir.join("files")).unwrap();
        for name in ["upload", "files/text"] {
            fs::write(dir.join(name), (0..150_000).map(|nth| format!("{nth:06} ")).collect::<String>()).unwrap();
        }
        let mut server = setup.rig.command(&command[0]);
        server.args(command[1..].iter().map(|word| word.replace(ADDRESS, &address.to_string())));
        let mut server = server.current_dir(dir).env("PYTHONDONTWRITEBYTECODE", "1").spawn().unwrap();
        eventually("the server listens", || {
            assert_eq!(
                server.try_wait().unwrap(),
                None,
                "{command:?} ended: `cargo xtask test` installs what it needs"
            );
            TcpStream::connect(address).is_ok()
        });
        // The rig ends it.
        std::thread::spawn(move || server.wait());
        Server { upstream, setup }
    }

    fn transcript(&self, way: Way, clients: &[Vec<String>]) -> Vec<String> {
        let (address, mut lines) = (self.upstream.address(way).to_string(), Vec::new());
        for client in clients {
            let mut command = self.setup.client(way, "timeout");
            command.arg("120").args(client.iter().map(|word| word.replace(ADDRESS, &address)));
            let output = command.current_dir(self.setup.rig.dir()).output().unwrap();
            eprint!("{}", String::from_utf8_lossy(&output.stderr));
            let program = Path::new(&client[0]).file_name().and_then(OsStr::to_str).unwrap();
            lines.push(format!("== {program} {}", client[1..].join(" ").split("--dump-header - ").last().unwrap()));
            let printed = String::from_utf8_lossy(&output.stdout);
            lines.extend(printed.lines().filter(|it| !it.is_empty()).map(|it| it.replace(&address, ADDRESS)));
            lines.push(format!("ended with {:?}", output.status.code()));
            assert!(way != Way::Direct || output.status.success(), "{client:?} failed directly:\n{}", lines.join("\n"));
        }
        lines
    }

    #[track_caller]
    fn compare_by(&self, ways: &[Way], clients: &[Vec<String>], expected: &[&str]) {
        let direct = self.transcript(Way::Direct, clients);
        for text in expected {
            assert!(direct.iter().any(|line| line.contains(text)), "no {text:?} directly:\n{}", direct.join("\n"));
        }
        let differs = |&way| Some(format!("{way:?}: {}", difference(way, &direct, &self.transcript(way, clients))?));
        let differences: String = ways.iter().filter_map(differs).collect();
        assert!(differences.is_empty(), "the transcripts differ\n{differences}");
    }

    #[track_caller]
    fn compare(&self, clients: &[Vec<String>], expected: &[&str]) {
        self.compare_by(&[Way::Service, Way::Gateway], clients, expected);
    }
}

/// A curl command for each list of arguments. Words that start with `/` are targets.
fn curl(version: &str, calls: &[&str]) -> Vec<Vec<String>> {
    let options = ["curl", "--disable", "--silent", "--show-error", "--globoff", "--max-time", "30", version];
    let output = ["--expect100-timeout", "30", "--dump-header", "-"];
    let word = |word: &str| if word.starts_with('/') { format!("http://{ADDRESS}{word}") } else { word.to_owned() };
    calls.iter().map(|call| [line(&options), line(&output), call.split(' ').map(word).collect()].concat()).collect()
}

const H2C: &str = "--http2-prior-knowledge";

const CURL_TO_GO: [&str; 5] = [
    "/report?q=%22 --header X-Twice:1 --header X-Twice:2",
    "/report --data-binary @upload --header Expect:100-continue",
    "/report --upload-file upload --header Transfer-Encoding:chunked",
    "/hints",
    "/refuse --head",
];

#[test]
fn curl_over_http1() {
    let more = [
        "/refuse --data-binary @upload --header Expect:100-continue",
        "/report?q=\"<a>\"`",
        "/hints /hints",
        "/refuse --http1.0",
    ];
    let clients = curl("--http1.1", &[CURL_TO_GO.as_slice(), &more].concat());
    let expected = ["100 Continue", "103 Early Hints", "X-Unannounced: 2", "body of 1050000 bytes"];
    Server::http1(&gohttp("serve")).compare(&clients, &expected);
}

#[test]
fn curl_over_h2c_to_a_port_that_declares_no_protocol() {
    let expected = ["HTTP/2.0 for ADDRESS", "HTTP/2 103", "body of 1050000 bytes"];
    Server::http1(&gohttp("serve")).compare_by(&[Way::Service], &curl(H2C, &CURL_TO_GO), &expected);
}

#[test]
fn curl_logs_in_with_ntlm_and_strangers_stay_out() {
    let calls = [["/login/NTLM /login/NTLM --ntlm --user alice:secret"].as_slice(), &["/login/NTLM"; 6]].concat();
    Server::http1(&gohttp("serve")).compare(&curl("--http1.1", &calls), &["served as alice", "not logged in"]);
}

#[test]
fn go_over_http1() {
    let expected = ["interim 103", "X-Checksum: abc", "by EOF true", "served as alice", "not logged in"];
    Server::http1(&gohttp("serve")).compare(&[gohttp("http1")], &expected);
}

#[test]
fn go_over_http2() {
    let expected = ["interim 103", "X-Checksum: abc", "by INTERNAL_ERROR true"];
    Server::start(&gohttp("serve"), 9000, true).compare(&[gohttp("http2")], &expected);
}

#[test]
fn node_over_http1() {
    let client = line(&["node", &peer("node_client.mjs"), "http1", ADDRESS]);
    Server::http1(&gohttp("serve")).compare(&[client], &["status 103", "X-Unannounced: 2", "cut with ECONNRESET"]);
}

#[test]
fn node_over_http2() {
    let client = line(&["node", &peer("node_client.mjs"), "http2", ADDRESS]);
    Server::start(&gohttp("serve"), 9000, true).compare(&[client], &["status 103", "x-unannounced: 2", "reset code 2"]);
}

#[test]
fn python_requests() {
    let client = python("requests_client.py", &[ADDRESS, "--keep-alive"]);
    Server::http1(&gohttp("serve")).compare(&[client], &["body of 640001 bytes"]);
}

#[test]
fn uwsgi_takes_one_request_on_each_connection() {
    let options = ["--http-socket", ADDRESS, "--disable-logging", "--logto", "uwsgi.log"];
    let server =
        line(&[&["uwsgi", "--plugin", "python3", "--wsgi-file", &peer("wsgi_app.py")], options.as_slice()].concat());
    Server::http1(&server).compare(&[python("requests_client.py", &[ADDRESS])], &["body of 320000 bytes"]);
}

fn nginx() -> Vec<String> {
    line(&["nginx", "-p", ".", "-e", "stderr", "-c", &peer("nginx.conf")])
}

const CURL_TO_NGINX: [&str; 9] = [
    "/text --range 700-713",
    "/text --head",
    "/text --header If-None-Match:*",
    "/text --compressed",
    "/missing",
    "/trailer",
    "/target?q=%22",
    "/upload --upload-file upload --header Expect:100-continue",
    "/upload --request DELETE",
];

#[test]
fn nginx_over_http1() {
    let more = [
        // Not for HTTP/2: nginx answers before the body and resets the stream, which curl 7 may report as an error.
        "/target --data a=1",
        "/small --upload-file upload --header Expect:100-continue",
        "/target?q=\"<a>\"`",
        "/target /target /target /target --data a",
    ];
    let clients = curl("--http1.1", &[CURL_TO_NGINX.as_slice(), &more].concat());
    let expected = ["000100 000101", "304 Not", "Content-Encoding: gzip", "X-Checksum: abc", "201 Created", "413 Req"];
    Server::http1(&nginx()).compare(&clients, &expected);
}

#[test]
fn nginx_over_http2() {
    // nginx sends no 100 over HTTP/2, so curl would wait for it.
    let calls = CURL_TO_NGINX.map(|call| call.trim_end_matches(" --header Expect:100-continue"));
    Server::start(&nginx(), 9001, true).compare(&curl(H2C, &calls), &["000100 000101", "HTTP/2 304", "HTTP/2 201"]);
}

#[test]
fn python_grpcio() {
    let [server, client] = ["serve", "call"].map(|role| python("grpc_peer.py", &[role, ADDRESS]));
    let expected = ["test-trailer-bin", "café", "10000 messages", "25000 messages", "b'c'", "b'cancelled'", ": 40})"];
    Server::start(&server, 9000, true).compare(&[client], &[expected.as_slice(), &["deadline True"]].concat());
}

#[test]
fn python_websockets() {
    let [server, client] = ["serve", "call"].map(|role| python("websocket_peer.py", &[role, ADDRESS]));
    let expected = ["agreed on chat", "3000000", "closed with 1000", "4001 asked to", "vanish ended with 1006"];
    Server::http1(&server).compare(&[client], &expected);
}
