//! Generates `docs/flags.md` from the command line's declarations, and fails while the page is stale.

use std::fs;
use std::path::Path;

use clap::{Arg, Command, CommandFactory};

use super::{Cli, Plugin};

const REGENERATE: &str = "UPDATE_FLAGS=1 cargo test --workspace --lib flag_reference";

const INTRODUCTION: &str = "\
# Commands and flags

A flag wins over its environment variable. A switch's variable takes `true` or `false`, as in `NODEWAY_ACCESS_LOG=true`.
`nodeway COMMAND --help` adds examples.
";

#[test]
fn the_flag_reference_is_current() {
    let mut page = format!("<!-- Made from the program's help by `{REGENERATE}`. -->\n{INTRODUCTION}");
    for command in Cli::command().get_subcommands() {
        describe(&mut page, "nodeway", command);
    }
    page += "\n## kubectl nodeway\n\n[The plugin](seeing.md) has these in place of `--admin`, `--config` and `--kubernetes`.\n";
    page += "\n| Argument | Variable | Default | Meaning |\n|---|---|---|---|\n";
    page.extend(Plugin::command().get_arguments().map(row));
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/flags.md");
    if std::env::var_os("UPDATE_FLAGS").is_some() {
        fs::write(&path, &page).unwrap();
    }
    assert!(fs::read_to_string(path).unwrap() == page, "docs/flags.md is stale: run `{REGENERATE}`");
}

#[test]
fn the_plugins_flags_do_not_clash() {
    Plugin::command().debug_assert();
}

fn describe(page: &mut String, parent: &str, command: &Command) {
    let name = format!("{parent} {}", command.get_name());
    let about = command.get_about().unwrap_or_else(|| panic!("{name} has no help"));
    *page += &format!("\n## {name}\n\n{about}.\n");
    let arguments: Vec<_> = command.get_arguments().filter(|argument| !argument.is_hide_set()).collect();
    for group in arguments.chunk_by(|one, next| one.get_help_heading() == next.get_help_heading()) {
        if let Some(heading) = group[0].get_help_heading() {
            *page += &format!("\n### {heading}\n");
        }
        *page += "\n| Argument | Variable | Default | Meaning |\n|---|---|---|---|\n";
        page.extend(group.iter().map(|argument| row(argument)));
    }
    for subcommand in command.get_subcommands() {
        describe(page, &name, subcommand);
    }
}

fn row(argument: &Arg) -> String {
    let variable = argument.get_env().map(|name| format!("`{}`", name.display())).unwrap_or_default();
    let help = argument.get_help().unwrap_or_else(|| panic!("{} has no help", argument.get_id())).to_string();
    // A default that is only known at run time stands at the end of the help.
    let (meaning, default) = match help.strip_suffix(']').and_then(|help| help.rsplit_once(" [default: ")) {
        Some((meaning, default)) => (meaning, default.to_owned()),
        None => (&*help, default(argument)),
    };
    let cells = [usage(argument), variable, default, format!("{meaning}{}", choices(argument))];
    format!("| {} |\n", cells.map(|cell| cell.replace('|', "\\|")).join(" | "))
}

fn usage(argument: &Arg) -> String {
    let mut words = Vec::new();
    words.extend(argument.get_short().map(|short| format!("-{short},")));
    words.extend(argument.get_long().map(|long| format!("--{long}")));
    if argument.get_action().takes_values() {
        let has_many = argument.get_num_args().is_some_and(|count| count.max_values() > 1);
        let names = argument.get_value_names().unwrap_or_default().iter();
        words.extend(names.map(|name| format!("{name}{}", if has_many { "…" } else { "" })));
    }
    format!("`{}`", words.join(" "))
}

fn default(argument: &Arg) -> String {
    match argument.get_default_values() {
        [value, ..] => format!("`{}`", value.display()),
        [] if !argument.get_action().takes_values() => "off".to_owned(),
        [] if argument.is_required_set() => "required".to_owned(),
        [] => "none".to_owned(),
    }
}

fn choices(argument: &Arg) -> String {
    let values = argument.get_possible_values();
    if values.is_empty() || !argument.get_action().takes_values() {
        return String::new();
    }
    let names: Vec<_> = values.iter().map(|value| format!("`{}`", value.get_name())).collect();
    format!(". One of {}", names.join(", "))
}
