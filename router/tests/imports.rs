//! Checks that imports in `router/src` point one way, among files, among the modules of a folder, and among
//! the ten folders in their documented order.
//!
//! A file depends on the file that defines each item that it names. Re-exports are followed to that definition, so a
//! `mod.rs` does not depend on what it only re-exports. Method calls and test code are not checked.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use regex::Regex;

type Graph = BTreeMap<String, BTreeSet<String>>;

/// What one file defines and names.
#[derive(Default)]
struct Module {
    defined: BTreeSet<String>,
    /// Each imported name with its path. A glob's name is `*`.
    imports: Vec<(String, String)>,
    /// The paths in its code and in its private imports.
    used: BTreeSet<String>,
}

impl Module {
    fn parse(source: &str) -> Self {
        static PATTERNS: LazyLock<[Regex; 4]> = LazyLock::new(|| {
            [
                // Comments, literals and inline test modules.
                r##"(?s)//[^\n]*|r#".*?"#|"(\\.|[^"\\])*"|'(\\.|[^'\\])'|#\[cfg\(test\)\]\nmod \w+ \{.*?\n\}"##,
                r"(?m)^ *(pub\S* )?use ([^;]+);",
                r"(?m)^(?:pub\S* )?(?:(?:async|const|unsafe) )*(?:struct|enum|trait|type|fn|const|static) (\w+)",
                r"(?:\.\.|(\.))?(\w+(?:::\w+)*)",
            ]
            .map(|pattern| Regex::new(pattern).unwrap())
        });
        let [ignored, import, definition, path] = &*PATTERNS;
        let code = ignored.replace_all(source, "");
        let mut module = Self::default();
        for statement in import.captures_iter(&code) {
            for (name, path) in expand(&statement[2]) {
                module.used.extend(statement.get(1).is_none().then(|| path.clone()));
                module.imports.push((name, path));
            }
        }
        let code = import.replace_all(&code, "");
        module.defined.extend(definition.captures_iter(&code).map(|found| found[1].to_owned()));
        // A name after a dot is a field or a method.
        let paths = path.captures_iter(&code).filter(|found| found.get(1).is_none());
        module.used.extend(paths.map(|found| found[2].to_owned()));
        module
    }
}

/// Flattens the tree of a `use` statement into names and their paths.
fn expand(tree: &str) -> Vec<(String, String)> {
    let (mut prefixes, mut imports) = (Vec::new(), Vec::new());
    for piece in format!("{tree},").split_inclusive(['{', '}', ',']) {
        let (text, delimiter) = piece.split_at(piece.len() - 1);
        let text = text.trim();
        if delimiter == "{" {
            prefixes.push(text);
        } else if !text.is_empty() {
            let (text, alias) = text.split_once(" as ").map_or((text, None), |(text, alias)| (text, Some(alias)));
            let path = prefixes.concat() + text;
            let path = path.trim_end_matches("::self");
            let name = alias.or(path.rsplit("::").next()).unwrap();
            imports.push((name.to_owned(), path.trim_end_matches("::*").to_owned()));
        }
        if delimiter == "}" {
            prefixes.pop();
        }
    }
    imports
}

/// The modules of a crate, by paths such as `crate::routing::table`.
struct Crate(BTreeMap<String, Module>);

enum Target {
    Module(String),
    ItemIn(String),
}

impl Crate {
    fn read(&mut self, dir: &Path, module: &str) {
        for entry in fs::read_dir(dir).unwrap() {
            let path = entry.unwrap().path();
            let name = match path.file_stem().unwrap().to_str().unwrap() {
                "tests" | "main" => continue,
                "mod" | "lib" => module.to_owned(),
                stem => format!("{module}::{stem}"),
            };
            if path.is_dir() {
                self.read(&path, &name);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                self.0.insert(name, Module::parse(&fs::read_to_string(path).unwrap()));
            }
        }
    }

    /// `None` for a path into another crate, or a local name. `depth` bounds globs that import each other.
    fn resolve(&self, from: &str, path: &str, depth: u8) -> Option<Target> {
        let (mut at, mut segments) = (from.to_owned(), path.split("::").peekable());
        while let Some(segment) = segments.next() {
            at = match segment {
                "crate" => segment.to_owned(),
                "self" => at,
                "super" => at.rsplit_once("::")?.0.to_owned(),
                name => match self.lookup(&at, name, segments.peek().is_none(), depth.checked_sub(1)?)? {
                    Target::Module(module) => module,
                    item => return Some(item),
                },
            };
        }
        Some(Target::Module(at))
    }

    /// A function may share its name with a module, and wins as the `last` segment of a path.
    fn lookup(&self, at: &str, name: &str, last: bool, depth: u8) -> Option<Target> {
        let (module, child) = (self.0.get(at)?, format!("{at}::{name}"));
        let child = self.0.contains_key(&child).then_some(Target::Module(child));
        if child.is_some() && !last {
            return child;
        }
        if module.defined.contains(name) {
            return Some(Target::ItemIn(at.to_owned()));
        }
        if let Some((_, path)) = module.imports.iter().find(|(imported, _)| imported == name) {
            return self.resolve(at, path, depth);
        }
        let mut globs = module.imports.iter().filter(|(imported, path)| imported == "*" && !path.starts_with(name));
        child.or_else(|| globs.find_map(|(_, path)| self.resolve(at, &format!("{path}::{name}"), depth)))
    }

    /// The dependencies between groups of files, where `group` names the group of a module.
    fn graph(&self, group: impl Fn(&str) -> &str) -> Graph {
        let mut graph = Graph::new();
        for (name, module) in &self.0 {
            for path in &module.used {
                if let Some(Target::ItemIn(other)) = self.resolve(name, path, 6)
                    && group(name) != group(&other)
                {
                    graph.entry(group(name).to_owned()).or_default().insert(group(&other).to_owned());
                }
            }
        }
        graph
    }
}

/// Each imports only later ones.
const FOLDERS: [&str; 10] =
    ["cli", "process", "proxy", "ipc", "datapath", "kubernetes", "config", "routing", "protocol", "sys"];

fn folder(module: &str) -> &str {
    module.split("::").nth(1).unwrap_or(module)
}

/// Such as `crate::config::compile`, for any module in it.
fn second_level(module: &str) -> &str {
    module.match_indices("::").nth(2).map_or(module, |(end, _)| &module[..end])
}

/// The shortest cycle through each node that is on one.
fn cycles(graph: &Graph) -> BTreeSet<String> {
    let shortest = |start: &String| {
        let (mut queue, mut seen) = (VecDeque::from([vec![start.as_str()]]), BTreeSet::new());
        while let Some(mut chain) = queue.pop_front() {
            for next in graph.get(*chain.last()?).into_iter().flatten().filter(|next| seen.insert(*next)) {
                if next == start {
                    let first = (0..chain.len()).min_by_key(|&index| chain[index])?;
                    chain.rotate_left(first);
                    return Some(format!("{} -> {}", chain.join(" -> "), chain[0]));
                }
                queue.push_back([&chain[..], &[next]].concat());
            }
        }
        None
    };
    graph.keys().filter_map(shortest).collect()
}

fn router() -> Crate {
    let mut router = Crate(BTreeMap::new());
    router.read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), "crate");
    router
}

#[test]
fn each_folder_imports_only_later_ones() {
    let router = router();
    let found: BTreeSet<_> = router.0.keys().map(|module| folder(module)).filter(|name| *name != "crate").collect();
    assert_eq!(found, FOLDERS.into());
    let graph = router.graph(folder);
    assert!(graph["config"].contains("routing"), "imports were not found: {graph:?}");
    for (index, name) in FOLDERS.into_iter().enumerate() {
        let mut imported = graph.get(name).into_iter().flatten();
        assert_eq!(imported.find(|other| FOLDERS[..index].contains(&other.as_str())), None, "{name} imports it");
    }
}

#[test]
fn the_modules_of_a_folder_import_one_way() {
    let cycles = cycles(&router().graph(second_level));
    assert!(cycles.is_empty(), "import cycles: {cycles:#?}");
}

#[test]
fn files_import_one_way() {
    let graph = router().graph(|module| module);
    let cycles = cycles(&graph);
    assert!(cycles.is_empty(), "import cycles: {cycles:#?}");
}

#[test]
fn a_cycle_is_found_through_each_form_of_import() {
    for (source, cyclic) in [
        ("use super::a::A;", true),
        ("use crate::m::{b, a::{self, A as Other}};", true),
        ("use super::Renamed;", true),
        ("use super::*;\nfn f(_: A) {}", true),
        ("use super::a;\nfn f() { a::A::new(); }", true),
        ("fn f() { crate::m::A::new(); }", true),
        ("use super::*;", false),
        ("// super::A\nconst TEXT: &str = \"super::A\";", false),
        ("#[cfg(test)]\nmod tests {\n    use crate::m::A;\n}", false),
    ] {
        let files = [
            ("crate", "mod m;"),
            ("crate::m", "pub use a::*;\npub use a::A as Renamed;"),
            ("crate::m::a", "pub struct A(super::b::B);"),
            ("crate::m::b", &format!("pub struct B;\n{source}")),
        ];
        let sample = Crate(files.map(|(name, source)| (name.to_owned(), Module::parse(source))).into());
        assert_eq!(!cycles(&sample.graph(|module| module)).is_empty(), cyclic, "{source}");
    }
}
