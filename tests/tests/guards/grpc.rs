//! ExternalAuth in Envoy's gRPC protocol, against a server that is made of go-control-plane's types.

use std::net::TcpStream;

use nodeway_tests::{Process, eventually, go_peer};

use super::*;

#[test]
fn a_server_of_envoys_protocol_guards_a_route() {
    let (rig, app, auth) = two_services();
    auth.stop();
    let server = Process(rig.command(go_peer("authz")).arg(format!("-listen={}:8080", auth.ip)).spawn().unwrap());
    eventually("the auth server listens", || TcpStream::connect((auth.ip, 8080)).is_ok());
    rig.start(&guarded(&ask("protocol: GRPC, grpc: {}, forwardBody: {maxSize: 10}")));
    let bearing = |token: &str| Request::post("/a?token=1", "hello").header("Authorization", format!("Bearer {token}"));

    for reply in both_versions(&rig, "/") {
        assert_eq!(
            (reply.status, reply.header("www-authenticate"), &*reply.text()),
            (401, Some("Bearer"), "who are you?")
        );
    }
    assert_eq!(rig.outsider().send(bearing("wrong")).status, 403);
    assert_eq!(error(&rig.outsider().send(bearing("crash"))), (500, "auth-failed"));
    assert_eq!(app.requests(), 0);

    for reply in both_versions(&rig, bearing("open").headers(&["X-User: root", "X-Group: root"])) {
        let echo = reply.echo();
        assert_eq!((&*echo.host, &*echo.target, &*echo.body), ("web", "/a?user=mira", "hello"));
        assert_eq!(
            ["x-user", "x-group", "authorization"].map(|it| echo.headers.all(it).join(",")),
            ["mira", "staff", ""]
        );
        let told = r#"POST http://web/a?token=1 from 127.0.0.1 to 8000, 5 bytes: "hello""#;
        assert_eq!((echo.header("x-told"), reply.set_cookies()), (Some(told), vec!["seen=1"]));
        assert!(echo.header("x-told-headers").unwrap().starts_with(":authority :method :path :scheme authorization"));
    }

    rig.apply(&guarded(&ask("protocol: GRPC, grpc: {allowedHeaders: [authorization]}")));
    let echo = rig.outsider().send(bearing("open")).echo();
    assert_eq!(echo.header("x-told-headers"), Some("authorization"));
    assert!(echo.header("x-told").unwrap().ends_with(r#"5 bytes: """#), "{echo:?}");

    drop(server);
    assert_eq!(error(&rig.outsider().send(bearing("open"))), (500, "auth-failed"));
}
