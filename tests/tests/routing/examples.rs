//! The files in `examples/`, served and explained.

use std::fs;
use std::path::{Path, PathBuf};

use nodeway_tests::{Request, Rig};

use super::{every_way, nodeway};

/// A request's target and headers, the Service that answers it, and the target that arrives there.
type Case = (&'static str, &'static [&'static str], &'static str, &'static str);

const COOKIE_CANARY: &[Case] =
    &[("/", &["Cookie: a=b; beta=1"], "canary", "/"), ("/", &["Cookie: beta=0"], "web", "/"), ("/", &[], "web", "/")];
const TESTERS: &[Case] = &[
    ("/", &["Cookie: user=1042"], "preview", "/"),
    ("/", &["X-User-Email: a@example.com"], "preview", "/"),
    ("/", &["Cookie: user=grace; opt-out=1"], "web", "/"),
    ("/", &["Cookie: user=other"], "web", "/"),
];
const TEAM_DELEGATION: &[Case] = &[
    ("/shop/cart/42", &[], "cart", "/42"),
    ("/shop/shoes", &[], "catalog", "/shop/shoes"),
    ("/shops", &[], "web", "/shops"),
];
const QUERY_EDIT: &[Case] = &[
    ("/search?query=red+shoes&utm_source=mail", &[], "web", "/search?q=red+shoes&limit=20"),
    ("/search?limit=5", &[], "web", "/search?limit=5"),
    ("/?utm_source=mail", &[], "web", "/?utm_source=mail"),
];

fn example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples").join(name)
}

/// Serves the example's routes, with the rig's Services in the place of its own.
fn serve(name: &str, services: &[&str], cases: &[Case]) {
    let rig = Rig::new();
    rig.web.add_backend();
    for service in services {
        rig.service(service, 1);
    }
    let pod = rig.pod();
    let text = fs::read_to_string(example(name)).unwrap();
    rig.start(&text.split_inclusive("---\n").filter(|it| !it.contains("\nkind: Service\n")).collect::<String>());
    for &(target, headers, service, seen) in cases {
        for reply in every_way(&[pod.port(80)], Request::get(target).headers(headers)) {
            assert_eq!((reply.service(), &*reply.echo().target), (service, seen), "{target} with {headers:?}");
        }
    }
}

#[test]
fn cookie_canary() {
    serve("cookie-canary.yaml", &["canary"], COOKIE_CANARY);
}

#[test]
fn testers() {
    serve("testers.yaml", &["preview"], TESTERS);
}

#[test]
fn team_delegation() {
    serve("team-delegation.yaml", &["shop/cart", "shop/catalog"], TEAM_DELEGATION);
}

#[test]
fn query_edit() {
    serve("query-edit.yaml", &[], QUERY_EDIT);
}

/// The same text as editors and shells on various systems write it.
fn as_people_save(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        ("bom.yaml", format!("\u{feff}{text}").into()),
        ("crlf.yml", text.replace('\n', "\r\n").into()),
        ("utf-16le.YAML", windows.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("utf-16be.yaml", windows.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("trailing-blanks.yaml", text.replace('\n', " \t \n").into()),
        ("empty-documents.yaml", format!("---\n---\n{}---\n", text.replace("---\n", "---\n# nothing\n---\n")).into()),
        ("no-final-newline.yaml", text.trim_end().into()),
    ]
}

fn explained(config: &Path, (target, headers, ..): &Case) -> serde_json::Value {
    let url = format!("http://web{target}");
    let mut args = vec!["explain", "--json", "--config", config.to_str().unwrap(), &url];
    args.extend(headers.iter().flat_map(|header| ["-H", header]));
    let output = nodeway(args);
    assert!(output.status.success(), "{}: {}", config.display(), String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn examples_give_the_same_routes_however_they_are_saved() {
    for (name, cases) in [
        ("cookie-canary.yaml", COOKIE_CANARY),
        ("testers.yaml", TESTERS),
        ("team-delegation.yaml", TEAM_DELEGATION),
        ("query-edit.yaml", QUERY_EDIT),
    ] {
        let reports: Vec<_> = cases.iter().map(|case| explained(&example(name), case)).collect();
        for (report, (.., service, seen)) in reports.iter().zip(cases) {
            assert!(report["outcome"]["backend"].as_str().unwrap().ends_with(&format!("/{service}:80")), "{report}");
            assert_eq!(report["outcome"]["request"]["target"], *seen);
        }
        for (file, bytes) in as_people_save(&fs::read_to_string(example(name)).unwrap()) {
            let folder = tempfile::tempdir().unwrap();
            fs::write(folder.path().join(file), bytes).unwrap();
            let again: Vec<_> = cases.iter().map(|case| explained(folder.path(), case)).collect();
            assert_eq!(again, reports, "{name} as {file}");
        }
    }
}

#[test]
fn every_example_passes_check_however_it_is_saved() {
    let folder = tempfile::tempdir().unwrap();
    let files = fs::read_dir(example("")).unwrap().map(|entry| entry.unwrap().path());
    for original in files.filter(|path| path.extension().is_some_and(|extension| extension == "yaml")) {
        for (file, bytes) in as_people_save(&fs::read_to_string(&original).unwrap()) {
            let copy = folder.path().join(file);
            fs::write(&copy, bytes).unwrap();
            let output = nodeway(["check".as_ref(), copy.as_os_str()]);
            assert!(
                output.status.success(),
                "{} as {file}: {}",
                original.display(),
                String::from_utf8_lossy(&output.stderr)
            );
        }
    }
}
