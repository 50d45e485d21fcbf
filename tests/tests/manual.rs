//! The manual says what the program does.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use nodeway_tests::{Rig, nodeway_binary, route_to};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn pages() -> Vec<(PathBuf, String)> {
    let docs = fs::read_dir(root().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths = docs.filter(|path| path.extension().is_some_and(|it| it == "md")).chain([root().join("README.md")]);
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

fn nodeway(args: &[&str]) -> Output {
    Command::new(nodeway_binary()).args(args).output().unwrap()
}

fn stdout(args: &[&str]) -> String {
    String::from_utf8(nodeway(args).stdout).unwrap()
}

fn subcommands(of: &[&str]) -> Vec<String> {
    let help = stdout(&[of, &["-h"]].concat());
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    names.filter(|name| !["", "help"].contains(name)).map(str::to_owned).collect()
}

#[test]
fn every_yaml_block_is_accepted() {
    let dir = tempfile::tempdir().unwrap();
    let mut blocks = 0;
    let file = dir.path().join("block.yaml");
    for (path, text) in pages() {
        for block in text.split("```yaml\n").skip(1).map(|rest| rest.split("```").next().unwrap()) {
            assert!(block.contains("kind:"), "{}: a block that is no whole object:\n{block}", path.display());
            fs::write(&file, block).unwrap();
            // Other routers' resources are there to be imported.
            let ours = block.contains("nodeway.dev/")
                || block.contains("gateway.networking.")
                || block.contains("apiVersion: v1");
            let output = nodeway(&[if ours { "check" } else { "import" }, file.to_str().unwrap()]);
            assert!(output.status.success(), "{}:\n{block}{}", path.display(), String::from_utf8_lossy(&output.stderr));
            blocks += 1;
        }
    }
    assert!(blocks >= 5, "only {blocks} blocks were found");
}

/// The anchors that GitHub gives a page's headings.
fn anchors(page: &str) -> Vec<String> {
    let prose = page.split("```").step_by(2).flat_map(str::lines);
    let headings = prose.filter_map(|line| line.strip_prefix('#')).map(|line| line.trim_start_matches('#').trim());
    let is_dropped = |each: char| !each.is_alphanumeric() && !" -_".contains(each);
    headings.map(|heading| heading.to_lowercase().replace(is_dropped, "").replace(' ', "-")).collect()
}

#[test]
fn every_link_leads_to_a_file_and_its_heading() {
    let mut broken = Vec::new();
    for (path, text) in pages() {
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_heading = || anchors(&fs::read_to_string(&target).unwrap()).iter().any(|known| known == anchor);
            if !target.exists() || !(anchor.is_empty() || has_heading()) {
                broken.push(format!("{} links to {link}", path.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_readme_links_to_every_page() {
    let readme = fs::read_to_string(root().join("README.md")).unwrap();
    for (path, _) in pages().into_iter().filter(|(path, _)| !path.ends_with("README.md")) {
        let link = format!("({})", path.strip_prefix(root()).unwrap().display());
        assert!(readme.contains(&link), "the README has no link {link}");
    }
}

/// The router's own tests check the rows of flags.
#[test]
fn every_metric_has_its_row() {
    let manual: String = pages().into_iter().map(|(_, text)| text).collect();
    let rig = Rig::new();
    let _app = rig.service("app", 1);
    let _pod = rig.pod();
    let metrics = rig.start(&route_to("app")).metrics();
    let names = metrics.lines().filter_map(|line| line.strip_prefix("# TYPE nodeway_")?.split(' ').next());
    let names: Vec<_> = names.collect();
    assert!(names.len() > 15, "{names:?}");

    let first_cells: String = manual.lines().filter_map(|line| line.strip_prefix('|')?.split('|').next()).collect();
    let has_row = |name: &str| ["", "_total"].iter().any(|suffix| first_cells.contains(&format!("`{name}{suffix}`")));
    assert_eq!(names.into_iter().filter(|name| !has_row(name)).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn every_command_has_examples_and_a_variable_for_each_flag() {
    let commands = subcommands(&[]);
    assert!(commands.len() >= 7, "{commands:?}");
    for command in &commands {
        assert!(stdout(&[command, "--help"]).contains("Example"), "{command} has no example");
        let below = subcommands(&[command]);
        for words in below.iter().map(|sub| vec![command.as_str(), sub]).chain([vec![command.as_str()]]) {
            let help = stdout(&[&words[..], &["-h"]].concat());
            let is_flag =
                |line: &&str| line.starts_with("      --") || line.starts_with("  -") && !line.contains("--help");
            assert_eq!(help.lines().filter(is_flag).count(), help.matches("[env:").count(), "{help}");
        }
    }
}

#[test]
fn there_are_a_version_and_completions() {
    assert_eq!(stdout(&["--version"]), format!("nodeway {}\n", env!("CARGO_PKG_VERSION")));
    for shell in ["bash", "zsh", "fish"] {
        assert!(stdout(&["completions", shell]).contains("drain-timeout"), "{shell}");
    }
}
