//! nginx as a backend that reloads, and that ends each HTTP/2 connection with GOAWAY.

use std::net::TcpStream;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use nodeway_tests::{Process, eventually};

use super::*;

/// It takes the place of the one pod of `app`, and passes each request on to the backend that is returned.
fn nginx(rig: &Rig, listen: &str, settings: &str) -> (Process, Backend) {
    let replaced = rig.service("app", 1).backends().remove(0);
    replaced.stop();
    let behind = rig.service("behind", 1).backends().remove(0);
    let config = format!(
        "daemon off; user root; pid nginx.pid; error_log stderr; events {{}}
        http {{
            access_log off; client_body_temp_path temp; fastcgi_temp_path temp; proxy_temp_path temp;
            scgi_temp_path temp; uwsgi_temp_path temp; client_max_body_size 0; {settings}
            server {{ listen {}:8080 {listen}; location / {{ proxy_pass http://{}:8080; }} }}
        }}",
        replaced.ip, behind.ip
    );
    rig.put(&rig.dir().join("nginx.conf"), config);
    let mut command = rig.command("nginx");
    command.arg("-p").arg(rig.dir()).args(["-e", "stderr", "-c", "nginx.conf"]);
    let server = Process(command.spawn().expect("nginx is installed"));
    eventually("nginx listens", || TcpStream::connect((replaced.ip, 8080)).is_ok());
    (server, behind)
}

/// Sends each client's POSTs, one on each connection, while `meanwhile` is called again and again.
fn post(rig: &Rig, clients: usize, each: usize, bytes: usize, meanwhile: impl Fn()) {
    let outsider = rig.outsider();
    let request = Request::post("/", vec![b'x'; bytes]);
    std::thread::scope(|scope| {
        let send = || {
            for _ in 0..each {
                let reply = outsider.send(&request);
                assert_eq!((reply.status, reply.header("nodeway-error")), (200, None));
                assert_eq!(reply.echo().body_bytes, bytes as u64);
                // These leave idle connections, which a POST must not take.
                assert_eq!(outsider.get("/").status, 200);
            }
        };
        let threads: Vec<_> = (0..clients).map(|_| scope.spawn(send)).collect();
        while !threads.iter().all(|thread| thread.is_finished()) {
            meanwhile();
            std::thread::sleep(Duration::from_millis(150));
        }
    });
}

#[test]
fn reloads_lose_no_post_and_repeat_none() {
    for (listen, port) in [("", 80), ("http2", 81)] {
        let check = || {
            let rig = Rig::new();
            let (server, behind) = nginx(&rig, listen, "");
            rig.start(&route(&format!("- backendRefs: [{{name: app, port: {port}}}]")));
            post(&rig, 4, 100, 10, || kill(Pid::from_raw(server.0.id() as i32), Signal::SIGHUP).unwrap());
            assert_eq!(behind.seen().iter().filter(|echo| echo.method == "POST").count(), 400);
        };
        std::thread::scope(|scope| drop(scope.spawn(check)));
    }
}

#[test]
fn frequent_goaways_lose_no_upload_of_any_size_and_repeat_none() {
    let rig = Rig::new();
    let (_server, behind) = nginx(&rig, "http2", "keepalive_requests 2; http2_body_preread_size 4m;");
    rig.write(&route("- backendRefs: [{name: app, port: 81}]"));
    rig.router().flag("--workers", "1").start();
    for (clients, bytes) in [(24, 10), (8, 200_000), (6, 3_000_000)] {
        post(&rig, clients, 2, bytes, || {});
        assert_eq!(behind.seen().iter().filter(|echo| echo.body_bytes == bytes as u64).count(), 2 * clients);
    }
}
