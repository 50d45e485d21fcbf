//! Where and when an HTTP/2 client reads its GOAWAY. The tests play both ends, frame by frame.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc;
use std::time::Duration;

use nodeway_tests::{PATIENCE, Process, route_on};

use super::*;

const GOAWAY: &[u8] = b"\0\0\x08\x07\0\0\0\0\0\x7f\xff\xff\xff\0\0\0\0";

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

fn read_frame(mut from: &TcpStream) -> Vec<u8> {
    let mut frame = vec![0; 9];
    from.read_exact(&mut frame).unwrap();
    frame.resize(9 + u32::from_be_bytes([0, frame[0], frame[1], frame[2]]) as usize, 0);
    from.read_exact(&mut frame[9..]).unwrap();
    frame
}

/// A connection that is older than its route. The router has only the chart's capabilities, and the pod is not root.
struct Older {
    client: TcpStream,
    server: TcpStream,
    next_stream: u32,
    router: Router,
    _holder: Process,
    rig: Rig,
}

impl Older {
    fn new(ipv6: bool) -> Self {
        let rig = Rig::new();
        let (address, pod) = (if ipv6 { rig.web.port6(81) } else { rig.web.port(81) }, rig.pod());
        rig.web.bypass.stop();
        let listener = TcpListener::bind(address).unwrap();
        rig.write("");
        let capabilities = "--bounding-set=-all,+sys_admin,+sys_ptrace,+net_admin,+setuid,+setgid,+setpcap,+kill";
        let router =
            rig.router().flag("--log-level", "debug").under(&["setpriv", capabilities, "--inh-caps=-all"]).start();
        let (client, (server, _)) = (pod.to(address).dial().unwrap(), listener.accept().unwrap());
        for end in [&client, &server] {
            end.set_read_timeout(Some(PATIENCE)).unwrap();
            end.set_nodelay(true).unwrap();
        }
        let _holder = hold_in(&pod, &client);
        rig.apply(&route_on("web", "[{group: '', kind: Service, name: web, port: 81}]", "- {}"));
        wait_for_capture(&router, 1);
        Self { client, server, next_stream: 3, router, _holder, rig }
    }

    /// Starts a call, and returns the frame that answers it.
    fn ask(&mut self) -> Vec<u8> {
        self.next_stream += 2;
        let request = frame(1, 5, self.next_stream, b"\x82\x86\x84");
        self.client.write_all(&request).unwrap();
        assert_eq!(read_frame(&self.server), request);
        frame(1, 5, self.next_stream, b"\x88")
    }

    /// Returns once a GOAWAY waits to be read.
    fn call_and_await_goaway(&mut self) {
        let answer = self.ask();
        self.server.write_all(&answer).unwrap();
        assert_eq!(read_frame(&self.client), answer);
        self.await_bytes(true);
    }

    /// It polls, because a call that is blocked from before a GOAWAY does not see it.
    fn await_bytes(&self, wanted: bool) {
        self.client.set_nonblocking(true).unwrap();
        eventually(&format!("it is {wanted} that bytes wait"), || self.client.peek(&mut [0]).is_ok() == wanted);
        self.client.set_nonblocking(false).unwrap();
    }

    #[track_caller]
    fn passes(&mut self, frame: &[u8]) {
        self.server.write_all(frame).unwrap();
        assert_eq!(read_frame(&self.client), frame);
    }
}

#[test]
fn the_goaway_follows_a_whole_frame_and_the_connection_goes_on() {
    for ipv6 in [false, true] {
        let mut older = Older::new(ipv6);
        // The payload is made of frames, and the server stops for a while at the end of one of those.
        let (answer, data) = (older.ask(), frame(0, 0, 1, &frame(0, 0, 1, b"inner").repeat(1000)));
        let (start, rest) = data.split_at(9 + 14 * 500);
        older.server.write_all(&[&answer, start].concat()).unwrap();
        std::thread::scope(|threads| {
            threads.spawn(|| {
                std::thread::sleep(Duration::from_secs(3));
                (&older.server).write_all(rest).unwrap();
            });
            assert_eq!([read_frame(&older.client), read_frame(&older.client)], [answer, data.clone()]);
        });
        older.await_bytes(true);
        assert_eq!(read_frame(&older.client), GOAWAY);
        older.passes(&data);
        older.router.wait_for_log("to Service default/web bypassed its route, and was told to go away");
        assert_eq!(older.router.metric("nodeway_unrouted_closed_total", &[r#"service="default/web""#]), 1.0);
        wait_for_unrouted(&older.router, 1);
    }
}

#[test]
fn a_thread_that_is_blocked_in_read_gets_every_frame_whole_and_then_the_goaway() {
    let mut older = Older::new(false);
    let (client, (sender, frames)) = (older.client.try_clone().unwrap(), mpsc::channel());
    let reader = std::thread::spawn(move || {
        loop {
            match read_frame(&client) {
                frame if frame == GOAWAY => return,
                frame => sender.send(frame).unwrap(),
            }
        }
    });
    eventually("the GOAWAY is read", || {
        let answer = older.ask();
        older.server.write_all(&answer).unwrap();
        frames.recv().map(|frame| assert_eq!(frame, answer)).is_err()
    });
    reader.join().unwrap();
}

#[test]
fn a_goaway_that_is_not_read_gives_way_to_the_servers_frames() {
    let mut older = Older::new(false);
    older.call_and_await_goaway();
    let data = frame(0, 0, 1, b"news");
    older.server.write_all(&data).unwrap();
    let mut start = [0; 9];
    eventually("the server's frame is next", || older.client.peek(&mut start).is_ok() && start == data[..9]);
    assert_eq!((read_frame(&older.client), closed(&older.router)), (data, 0.0));
}

#[test]
fn a_goaway_that_is_half_read_is_not_taken_back() {
    let mut older = Older::new(false);
    older.call_and_await_goaway();
    let (mut read, data) = ([0; GOAWAY.len()], frame(0, 0, 1, b"news"));
    older.client.read_exact(&mut read[..9]).unwrap();
    older.server.write_all(&data).unwrap();
    std::thread::sleep(Duration::from_secs(1));
    older.client.read_exact(&mut read[9..]).unwrap();
    assert_eq!((&read[..], read_frame(&older.client)), (GOAWAY, data));
}

#[test]
fn a_goaway_that_waits_goes_with_its_route_and_with_its_router() {
    let ends: [fn(&Older); 2] = [|older| older.rig.apply(""), |older| older.router.kill()];
    for end in ends {
        let mut older = Older::new(false);
        older.call_and_await_goaway();
        end(&older);
        older.await_bytes(false);
        older.passes(&frame(0, 0, 1, b"news"));
    }
}

#[test]
fn a_flood_of_frames_arrives_unchanged_around_the_goaway() {
    let mut older = Older::new(false);
    let mut has_goaway = false;
    eventually("the GOAWAY is read", || {
        let mut sent = vec![older.ask()];
        sent.extend((0..40).map(|_| frame(0, 0, 1, &vec![fastrand::u8(..); fastrand::usize(..16_384)])));
        std::thread::scope(|threads| {
            threads.spawn(|| {
                for piece in sent.concat().chunks(fastrand::usize(1000..100_000)) {
                    (&older.server).write_all(piece).unwrap();
                }
            });
            for expected in &sent {
                let mut frame = read_frame(&older.client);
                if frame == GOAWAY {
                    has_goaway = true;
                    frame = read_frame(&older.client);
                }
                assert!(frame == *expected, "a frame has changed");
            }
        });
        has_goaway
    });
}
