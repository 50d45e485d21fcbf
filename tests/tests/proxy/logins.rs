//! NTLM and Negotiate authenticate a connection, so such a backend connection belongs to one client connection.

use std::collections::BTreeSet;
use std::io::{self, Write};

use nodeway_tests::{Request, Wire, control, eventually, route};

use super::Proxied;

const ONE_WORKER: [(&str, &str); 1] = [("--workers", "1")];

/// Logs a connection in when it has carried the tokens `one` and `two`, in that order.
fn two_legs(wire: &mut Wire) -> io::Result<()> {
    let mut legs = 0;
    loop {
        let head = wire.read_head()?;
        wire.read_body(&head, &mut io::sink())?;
        let credentials = head.fields.get("authorization").or(head.fields.get("proxy-authorization"));
        match (legs, credentials.and_then(|value| value.split(' ').next_back())) {
            (0, Some("one")) | (1, Some("two")) => legs += 1,
            _ => {}
        }
        let status = if legs == 2 { "200 OK" } else { "401 Unauthorized" };
        write!(wire, "HTTP/1.1 {status}\r\nContent-Length: 0\r\n\r\n")?;
    }
}

#[test]
fn a_login_stays_on_its_connection_and_serves_no_stranger() {
    let proxied = Proxied::build(&ONE_WORKER, |app| (0..2).for_each(|_| drop(app.add_scripted(two_legs))));
    proxied.rig.service("other", 0).add_scripted(two_legs);
    proxied.rig.apply(&route("- backendRefs: [{name: app, port: 80}, {name: other, port: 80}]"));
    for (field, scheme) in [("Authorization", "NTLM"), ("authorization", "negotiate"), ("Proxy-Authorization", "NTLM")]
    {
        let leg = |token| Request::post("/", "text").header(field, format!("{scheme} {token}"));
        for client in &proxied.clients {
            let strangers_are_refused = || (0..20).for_each(|_| assert_eq!(client.get("/").status, 401, "{client}"));
            let (mut user, h2_user) = (client.connect(), client.h2());
            assert_eq!([user.send(leg("one")).status, h2_user.send(leg("one")).status], [401; 2]);
            strangers_are_refused();
            assert_eq!([user.send(leg("two")).status, h2_user.send(leg("two")).status], [200; 2], "{client}, {scheme}");
            strangers_are_refused();
            (0..20).for_each(|_| assert_eq!([user.get("/").status, h2_user.get("/").status], [200; 2], "{client}"));
            drop((user, h2_user));
            strangers_are_refused();
        }
    }
}

#[test]
fn a_challenge_binds_the_connection_until_its_client_closes() {
    let proxied = Proxied::with_flags(&ONE_WORKER);
    let challenge = Request::get("/").header(control::STATUS, 401);
    let mut user = proxied.pod.connect();
    let first = user.send(challenge.header(control::RESPOND, "WWW-Authenticate: Basic, Negotiate")).echo().connection;
    assert_ne!(proxied.pod.get("/").echo().connection, first);
    eventually("the shared connection has timed out", || proxied.backend().open_connections() == 1);
    assert_eq!(user.send(Request::get("/").header("Authorization", "Negotiate x")).echo().connection, first);
    drop(user);
    eventually("the backend connection is closed", || proxied.backend().open_connections() == 0);
}

#[test]
fn other_credentials_share_connections() {
    let proxied = Proxied::with_flags(&ONE_WORKER);
    let connection_of = |scheme| proxied.pod.get_with("/", &[&format!("Authorization: {scheme} x")]).echo().connection;
    assert_eq!(["Basic", "Bearer", "NTLMish"].map(connection_of).into_iter().collect::<BTreeSet<_>>().len(), 1);
}

#[test]
fn a_mirrored_login_is_not_lent_either() {
    let proxied = Proxied::with_flags(&ONE_WORKER);
    let shadow = proxied.rig.service("shadow", 1).backends().remove(0);
    let mirror = "{type: RequestMirror, requestMirror: {backendRef: {name: shadow, port: 80}}}";
    proxied.rig.apply(&route(&format!("- {{backendRefs: [{{name: app, port: 80}}], filters: [{mirror}]}}")));
    proxied.pod.get_with("/", &["Authorization: Negotiate x"]);
    eventually("the copy has arrived", || shadow.requests() == 1);
    proxied.pod.get("/");
    eventually("the second copy has arrived", || shadow.requests() == 2);
    assert_eq!(shadow.connections(), 2);
}
