use proptest::prelude::*;

use super::steps::check_verbatim;
use crate::protocol::http1::RequestContext;

fn goes_verbatim(start: &str, lines: &str) -> bool {
    check_verbatim(format!("{start}\r\n{lines}\r\n").as_bytes(), RequestContext::default())
}

#[test]
fn the_heads_of_usual_servers_go_verbatim() {
    for lines in [
        "Server: nginx\r\nContent-Length: 12\r\nConnection: keep-alive\r\nETag: \"a\"\r\n",
        "Date: today\r\nConnection: keep-alive\r\nKeep-Alive: timeout=5\r\nTransfer-Encoding: chunked\r\n",
        "content-length: 0\r\nVary: a\r\nX: 1\r\nVary: b\r\n",
        "Connection: close\r\n",
        "",
    ] {
        assert!(goes_verbatim("HTTP/1.1 200 OK", lines), "{lines}");
    }
}

#[test]
fn a_head_that_the_router_reads_or_mends_is_parsed() {
    for start in ["1.0 200", "1.1 100", "1.1 101", "1.1 204", "1.1 401", "1.1 407", "1.1 426"] {
        assert!(!goes_verbatim(&format!("HTTP/{start} A"), "X: 1\r\n"), "{start}");
    }
    for lines in [
        "set-COOKIE: a=1\r\n",
        "Connection: x\r\nX: 1\r\n",
        "Trailer: x\r\nContent-Length: 1\r\n",
        "Content-Length: 1\r\nContent-Length: 1\r\n",
        "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n",
        "Transfer-Encoding: chunked\r\nContent-Length: 1\r\n",
        "Transfer-Encoding: gzip, chunked\r\n",
        "Content-Length: 01\r\n",
        "X: 1\r\n Content-Length: 1\r\n",
        "X: 1\nY: 2\r\n",
        "X : 1\r\n",
    ] {
        assert!(!goes_verbatim("HTTP/1.1 200 OK", lines), "{lines}");
    }
}

fn line() -> impl Strategy<Value = String> {
    let whole = prop::sample::select(&[
        "Content-Length: 0",
        "content-length: 12",
        "Transfer-Encoding: Chunked",
        "Connection: close",
        "CONNECTION: Keep-Alive",
        "Keep-Alive: timeout=5",
        "X-A: 1",
        "x-a: 2",
        "Date: a b",
    ]);
    let flawed = "(X|Content-Length|Connection|Transfer-Encoding|TE|Upgrade) ?:[ \t]?(|1|07|x|close|chunked)[ ,]?";
    (prop_oneof![8 => whole.prop_map(str::to_owned), 1 => flawed], prop_oneof![20 => "\r\n", 1 => "\n|\r\n "])
        .prop_map(|(line, end)| line + &end)
}

proptest! {
    #![proptest_config(super::seeded(3000))]

    #[test]
    fn a_verbatim_head_is_what_a_parsed_one_would_be(
        status in "200 OK|304|404 |503 Not now",
        lines in prop::collection::vec(line(), 0..6),
        (is_1_0, is_head) in any::<(bool, bool)>(),
    ) {
        let stream = format!("HTTP/1.1 {status}\r\n{}\r\nbody", lines.concat());
        check_verbatim(stream.as_bytes(), RequestContext { is_1_0, is_head });
    }
}
