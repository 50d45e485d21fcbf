use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::contents::difference;
use super::events::{Events, Writing};
use super::scan::Scan;
use super::state::Files;
use super::*;
use crate::config::Update;
use crate::config::resources::tests::manifest;
use crate::config::resources::{Kind, Object};

const PATIENCE: Duration = Duration::from_secs(30);

fn service(name: &str, port: u16) -> String {
    manifest(Kind::Service, name, &format!("spec: {{ports: [{{port: {port}}}]}}"))
}

/// `name:port` for a put, and `-name` for a deletion.
fn describe(changes: &[Change]) -> Vec<String> {
    let describe = |change: &Change| match change {
        Change::Put(Object::Service(service)) => format!("{}:{}", service.meta.key.name, service.spec.ports[0].number),
        Change::Put(other) => panic!("unexpected {}", other.key()),
        Change::Delete(key) => format!("-{}", key.name),
    };
    changes.iter().map(describe).collect()
}

/// A scratch folder that holds the folder `config`.
struct Scratch(TempDir);

impl Scratch {
    fn with(files: &[(&str, String)]) -> Self {
        let scratch = Self(tempfile::tempdir().unwrap());
        fs::create_dir(scratch.path("config")).unwrap();
        for (name, text) in files {
            scratch.replace(name, text);
        }
        scratch
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn replace(&self, name: &str, text: &str) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path("draft"), text).unwrap();
        self.rename("draft", name);
    }

    fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    fn watch(&self, name: &str) -> Watching {
        let (sender, updates) = mpsc::channel();
        let mut parser = Parser::default();
        let sink = move |listing| drop(sender.send(parser.parse(listing)));
        watch_bytes(vec![self.path(name)], sink).unwrap();
        let first = describe(&updates.try_recv().expect("the first update comes before watch returns").changes);
        Watching { updates, first }
    }
}

struct Watching {
    updates: Receiver<Update>,
    first: Vec<String>,
}

impl Watching {
    /// Waits for exactly these changes, in however many updates, and for this many files to be broken.
    #[track_caller]
    fn expect(&self, changes: &[&str], broken: usize) {
        let mut awaited: BTreeSet<_> = changes.iter().map(ToString::to_string).collect();
        loop {
            let update =
                self.updates.recv_timeout(PATIENCE).unwrap_or_else(|_| panic!("still waiting for {awaited:?}"));
            for change in &describe(&update.changes) {
                assert!(awaited.remove(change), "unexpected {change}");
            }
            if awaited.is_empty() && update.broken_files == broken {
                return;
            }
        }
    }
}

#[test]
fn a_folder_gives_its_yaml_and_json_files_at_any_depth_and_nothing_hidden() {
    let names = ["a.yaml", "b.YML", "c.json", "d/e.YAML", ".f.yaml", ".git/g.yaml", "h.yaml~", "i.txt"];
    let files = names.map(|name| format!("config/{name}"));
    let scratch = Scratch::with(&[]);
    files.iter().zip(1..).for_each(|(name, port)| scratch.replace(name, &service(&format!("s{port}"), port)));
    symlink(scratch.path("config"), scratch.path("config/d/loop")).unwrap();
    symlink("nowhere", scratch.path("config/dangling.yaml")).unwrap();
    assert_eq!(describe(&load(&[scratch.path("config")]).unwrap()), ["s1:1", "s2:2", "s3:3", "s4:4"]);
    assert_eq!(describe(&load(&[scratch.path("config/i.txt")]).unwrap()), ["s8:8"]);
}

#[test]
fn at_the_start_a_file_that_is_missing_or_does_not_parse_is_fatal() {
    let scratch = Scratch::with(&[("config/a.yaml", service("a", 1) + "---\nb: c: d")]);
    for (name, wanted) in [("config", "config/a.yaml:4: not valid YAML"), ("absent", "absent: No such file")] {
        let (sender, listings) = mpsc::channel();
        let watched = watch_bytes(vec![scratch.path(name)], move |listing| drop(sender.send(listing)));
        let started = watched.and_then(|()| Parser::default().parse_or_fail(listings.recv().unwrap()));
        for error in [started.err(), load(&[scratch.path(name)]).err()] {
            assert!(error.as_ref().is_some_and(|error| error.to_string().contains(wanted)), "{error:?}");
        }
    }
}

#[test]
fn an_edit_replaces_and_reports_only_the_documents_that_it_touched() {
    let parse = |text: String, before: &Contents| Contents::parse("a.yaml".as_ref(), &text, before).unwrap();
    let before = parse(service("a", 1) + &service("b", 1) + &service("c", 1) + &service("d", 1), &Contents::default());
    let after = parse(service("a", 1) + &service("b", 2) + &service("c", 1) + "# a comment\n", &before);
    let kept = before.objects().zip(after.objects()).map(|(old, new)| std::ptr::eq(old.meta(), new.meta()));
    assert_eq!(kept.collect::<Vec<_>>(), [true, false, true]);
    assert_eq!(describe(&difference(&[before], &[after])), ["-d", "b:2"]);
}

#[test]
fn files_may_be_replaced_added_rewritten_renamed_and_removed() {
    let scratch = Scratch::with(&[("config/a.yaml", service("a", 1) + &service("same", 1))]);
    let watching = scratch.watch("config");
    assert_eq!(watching.first, ["a:1", "same:1"]);
    scratch.replace("config/a.yaml", &(service("a", 2) + &service("same", 1)));
    watching.expect(&["a:2"], 0);
    scratch.replace("config/new/b.yaml", &service("b", 1));
    watching.expect(&["b:1"], 0);
    fs::OpenOptions::new()
        .append(true)
        .open(scratch.path("config/new/b.yaml"))
        .unwrap()
        .write_all(service("c", 1).as_bytes())
        .unwrap();
    watching.expect(&["c:1"], 0);
    scratch.rename("config/a.yaml", "config/z.yaml");
    fs::remove_file(scratch.path("config/new/b.yaml")).unwrap();
    watching.expect(&["-b", "-c"], 0);
}

#[test]
fn a_file_that_stops_parsing_keeps_its_last_good_state_while_others_move_on() {
    let scratch = Scratch::with(&[("config/a.yaml", service("a", 1)), ("config/b.yaml", service("b", 1))]);
    let watching = scratch.watch("config");
    scratch.replace("config/a.yaml", &(service("a", 2) + "---\nkind: [unclosed"));
    watching.expect(&[], 1);
    scratch.replace("config/b.yaml", &service("b", 2));
    watching.expect(&["b:2"], 1);
    scratch.replace("config/a.yaml", &service("a", 3));
    watching.expect(&["a:3"], 0);
}

#[test]
fn when_the_later_of_two_definitions_goes_the_earlier_returns() {
    let scratch = Scratch::with(&[("config/a.yaml", service("s", 1)), ("config/b.yaml", service("s", 2))]);
    let watching = scratch.watch("config");
    assert_eq!(watching.first, ["s:2"]);
    fs::remove_file(scratch.path("config/b.yaml")).unwrap();
    watching.expect(&["s:1"], 0);
}

#[test]
fn a_configmap_volume_is_followed_through_its_symlink_swaps() {
    for watched in ["config", "config/a.yaml"] {
        let scratch = Scratch::with(&[("config/..v1/a.yaml", service("a", 1))]);
        symlink("..v1", scratch.path("config/..data")).unwrap();
        symlink("..data/a.yaml", scratch.path("config/a.yaml")).unwrap();
        let watching = scratch.watch(watched);
        assert_eq!(watching.first, ["a:1"]);
        for version in 2..4 {
            scratch.replace(&format!("config/..v{version}/a.yaml"), &service("a", version));
            symlink(format!("..v{version}"), scratch.path("config/..data_tmp")).unwrap();
            scratch.rename("config/..data_tmp", "config/..data");
            fs::remove_dir_all(scratch.path(&format!("config/..v{}", version - 1))).unwrap();
            watching.expect(&[&format!("a:{version}")], 0);
        }
    }
}

#[test]
fn a_folder_that_is_away_keeps_its_state_and_its_replacement_is_followed() {
    let scratch = Scratch::with(&[("config/a.yaml", service("a", 1)), ("next/b.yaml", service("b", 1))]);
    let watching = scratch.watch("config");
    scratch.rename("config", "old");
    watching.expect(&[], 1);
    scratch.rename("next", "config");
    watching.expect(&["-a", "b:1"], 0);
    scratch.replace("config/b.yaml", &service("b", 2));
    watching.expect(&["b:2"], 0);
}

#[test]
fn events_say_how_a_file_is_written_and_come_only_from_the_folders_last_scanned() {
    use Writing::*;
    let scratch = Scratch::with(&[("other/a.yaml", String::new())]);
    let mut events = Events::new();
    for name in ["other", "config"] {
        let paths = [scratch.path(name), scratch.path("config")];
        assert!(events.follow(&paths, &Scan::of(&paths)));
    }
    fs::write(scratch.path("other/a.yaml"), "a").unwrap();
    fs::write(scratch.path("config/b.yaml"), "b").unwrap();
    fs::read(scratch.path("config/b.yaml")).unwrap();
    scratch.replace("config/c.yaml", "c");

    let wanted = [("b.yaml", Unknown), ("b.yaml", Open), ("b.yaml", Closed), ("c.yaml", RenamedIn)];
    let next = || events.wait(PATIENCE).next();
    let named = std::iter::from_fn(next).filter(|(name, _)| !name.is_empty());
    assert!(named.take(wanted.len()).eq(wanted.map(|(name, writing)| (name.into(), writing))));
}

/// The watcher's decisions alone, on a clock that the test moves.
struct Clocked {
    scratch: Scratch,
    files: Files,
    parser: Parser,
    start: Instant,
}

impl Clocked {
    fn new() -> Self {
        let scratch = Scratch::with(&[("config/a.yaml", service("a", 1))]);
        let mut files = Files::read(Scan::of(&[scratch.path("config")])).unwrap();
        let mut parser = Parser::default();
        parser.parse(files.listing());
        Self { scratch, files, parser, start: Instant::now() }
    }

    fn write(&mut self, name: &str, text: &str, events: &[Writing]) {
        fs::write(self.scratch.path("config").join(name), text).unwrap();
        for writing in events {
            self.files.note(name.into(), *writing);
        }
    }

    fn changes_at(&mut self, millis: u64) -> String {
        self.files.refresh(Scan::of(&[self.scratch.path("config")]), self.start + Duration::from_millis(millis));
        describe(&self.parser.parse(self.files.listing()).changes).join(" ")
    }
}

#[test]
fn a_change_applies_once_its_writes_have_settled() {
    use Writing::*;
    for (events, due) in
        [(&[RenamedIn][..], 0), (&[RenamedIn, Closed], 0), (&[Open, Closed], 250), (&[], 250), (&[Open], 800)]
    {
        let mut clocked = Clocked::new();
        clocked.write("a.yaml", &service("a", 22), events);
        let applied = (0..1000).step_by(50).find(|millis| clocked.changes_at(*millis) == "a:22");
        assert_eq!(applied, Some(due));
    }
}

#[test]
fn a_file_that_is_emptied_or_removed_and_then_written_never_loses_its_objects() {
    let mut clocked = Clocked::new();
    clocked.write("a.yaml", "", &[Writing::Open]);
    assert_eq!([0, 700].map(|millis| clocked.changes_at(millis)), ["", ""]);
    clocked.write("a.yaml", &service("a", 22), &[Writing::Open, Writing::Closed]);
    assert_eq!([750, 950, 1000].map(|millis| clocked.changes_at(millis)), ["", "", "a:22"]);

    fs::remove_file(clocked.scratch.path("config/a.yaml")).unwrap();
    assert_eq!(clocked.changes_at(2000), "");
    clocked.write("b.yaml", &service("a", 333), &[Writing::Closed]);
    assert_eq!([2200, 2300, 2450].map(|millis| clocked.changes_at(millis)), ["", "", "a:333"]);
}
