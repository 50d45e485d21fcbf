//! Lists a library's public API from rustdoc's JSON, as one `PATH DESCRIPTION` line for each item.
//!
//! An item with several public paths is listed under a released one. Moving an item, or renaming it and keeping an
//! alias, therefore changes no line. Of a type that has no public path, rustdoc gives the fields but not the impls.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail};
use serde_json::Value;

use super::signature::{Printer, elements, text, variant};

/// Compiler-made impls that are not a promise to users, or that differ between Rust versions.
const IGNORED_TRAITS: [&str; 7] =
    ["Freeze", "RefUnwindSafe", "StructuralPartialEq", "TrivialClone", "Unpin", "UnsafeUnpin", "UnwindSafe"];

pub fn list(json: &Value, released: &str) -> Result<BTreeSet<String>> {
    let released_paths: BTreeSet<&str> = released.lines().filter_map(|line| line.split(' ').next()).collect();
    let mut paths = BTreeMap::new();
    let root = lookup(json, &json["root"]).context("rustdoc's JSON has no root module")?;
    collect_paths(json, root, text(&root["name"]), &mut paths);

    let (mut names, mut lines) = (BTreeMap::new(), BTreeSet::new());
    for (id, mut paths) in paths {
        if paths.iter().any(|path| released_paths.contains(path.as_str())) {
            paths.retain(|path| released_paths.contains(path.as_str()));
        }
        let name = paths.pop_first().context("an item has no path")?;
        lines.extend(paths.iter().map(|alias| format!("{alias} = {name}")));
        names.insert(id, name);
    }

    let mut listing = Listing { json, released, printer: Printer::new(json, names), lines };
    while let Some((id, name)) = listing.printer.next_unlisted() {
        match lookup(json, &id.into()) {
            Some(item) => listing.item(item, &name).with_context(|| format!("cannot list {name}"))?,
            None => listing.add(&name, "re-export"),
        }
    }
    Ok(listing.lines)
}

fn lookup<'j>(json: &'j Value, id: &Value) -> Option<&'j Value> {
    json["index"].get(id.to_string())
}

/// Finds every public path to each item in `module`, through re-exports too.
fn collect_paths(json: &Value, module: &Value, prefix: &str, paths: &mut BTreeMap<u64, BTreeSet<String>>) {
    for item in elements(&module["inner"]["module"]["items"]).filter_map(|id| lookup(json, id)) {
        let import = item["inner"].get("use");
        let named = import.unwrap_or(item);
        let target = lookup(json, &named["id"]);
        let mut path = prefix.to_owned();
        if named["is_glob"] != true {
            path = format!("{prefix}::{}", text(&named["name"]));
            if let Some(id) = named["id"].as_u64() {
                paths.entry(id).or_default().insert(path.clone());
            }
        }
        if let Some(target) = target {
            collect_paths(json, target, &path, paths);
        }
    }
}

struct Listing<'j> {
    json: &'j Value,
    released: &'j str,
    printer: Printer<'j>,
    lines: BTreeSet<String>,
}

impl Listing<'_> {
    fn add(&mut self, path: &str, description: &str) {
        self.lines.insert(format!("{path} {description}"));
    }

    fn item(&mut self, item: &Value, path: &str) -> Result<()> {
        let (kind, inner) = variant(&item["inner"]);
        let generics = self.printer.generics(&inner["generics"])?;
        let mut description = match kind {
            "module" | "macro" => kind.to_owned(),
            "struct" | "variant" => format!("{kind}{generics}{}", self.fields(&inner["kind"], path)?),
            "enum" => {
                self.members(&inner["variants"], path)?;
                format!("enum{generics}")
            }
            "trait" => {
                self.members(&inner["items"], path)?;
                format!("trait{generics}{}", self.printer.supertraits(&inner["bounds"])?)
            }
            "struct_field" => format!("field: {}", self.printer.ty(inner)?),
            "function" if inner["has_body"] == false => format!("required {}", self.printer.function(inner)?),
            "function" => self.printer.function(inner)?,
            "constant" | "assoc_const" => format!("const: {}", self.printer.ty(&inner["type"])?),
            "static" => format!("static: {}", self.printer.ty(&inner["type"])?),
            "assoc_type" if inner["type"].is_null() => format!("type{}", self.printer.supertraits(&inner["bounds"])?),
            "type_alias" | "assoc_type" => format!("type{generics} = {}", self.printer.ty(&inner["type"])?),
            _ => bail!("unknown kind of item in rustdoc's JSON: {kind}"),
        };
        if elements(&item["attrs"]).any(|attribute| attribute == "non_exhaustive") {
            description += ", non-exhaustive";
        }
        self.add(path, &description);
        // rustdoc derives no auto traits for a type that is itself hidden, so they cannot be compared.
        if elements(&item["attrs"]).any(|attribute| attribute["other"] == "#[doc(hidden)]") {
            let is_auto =
                |line: &&str| ["Send", "Sync"].iter().any(|name| line.split(' ').take(3).eq([path, "impl", name]));
            self.lines.extend(self.released.lines().filter(is_auto).map(str::to_owned));
        }
        let json = self.json;
        let mut impls = elements(&inner["impls"]).filter_map(|id| lookup(json, id));
        impls.try_for_each(|block| self.impl_block(&block["inner"]["impl"], path))
    }

    fn members(&mut self, ids: &Value, parent: &str) -> Result<()> {
        let json = self.json;
        let mut members = elements(ids).filter_map(|id| lookup(json, id));
        members.try_for_each(|member| self.item(member, &format!("{parent}::{}", text(&member["name"]))))
    }

    /// Lists the public fields, and returns the shape. Users can write a literal unless the shape has `..`.
    fn fields(&mut self, shape: &Value, parent: &str) -> Result<&'static str> {
        let (kind, shape) = variant(shape);
        let fields = if kind == "tuple" { shape } else { &shape["fields"] };
        self.members(fields, parent)?;
        Ok(match kind {
            "tuple" if elements(fields).any(Value::is_null) => " (..)",
            "tuple" => " ()",
            _ if fields.is_null() => "",
            _ if shape["has_stripped_fields"] == true => " {..}",
            _ => " {}",
        })
    }

    fn impl_block(&mut self, block: &Value, path: &str) -> Result<()> {
        let implemented = &block["trait"];
        if implemented.is_null() {
            return self.members(&block["items"], path);
        }
        let ignored = IGNORED_TRAITS.contains(&text(&implemented["path"]));
        if ignored || block["is_negative"] == true || !block["blanket_impl"].is_null() {
            return Ok(());
        }
        let mut line = format!("impl {}", self.printer.path(implemented)?);
        let implementor = self.printer.ty(&block["for"])?;
        if implementor != path {
            line += &format!(" for {implementor}");
        }
        if block["is_synthetic"] != true {
            line += &self.printer.generics(&block["generics"])?;
        }
        for member in elements(&block["items"]).filter_map(|id| lookup(self.json, id)) {
            if let Some(associated) = member["inner"].get("assoc_type") {
                line += &format!(", {} = {}", text(&member["name"]), self.printer.ty(&associated["type"])?);
            }
        }
        self.add(path, &line);
        Ok(())
    }
}
