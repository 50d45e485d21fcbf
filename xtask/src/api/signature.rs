//! Prints the types and signatures of rustdoc's JSON in Rust-like syntax, without parameter names.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use serde_json::Value;

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn elements(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// The name and content of a serialized enum variant.
pub fn variant(value: &Value) -> (&str, &Value) {
    let tagged = value.as_object().and_then(|object| object.iter().next());
    tagged.map_or((text(value), &Value::Null), |(name, content)| (name, content))
}

fn keyword(flag: &Value, word: &'static str) -> &'static str {
    if flag == true { word } else { "" }
}

fn enclose(open: &str, content: &str, close: &str) -> String {
    if content.is_empty() { String::new() } else { format!("{open}{content}{close}") }
}

pub struct Printer<'j> {
    json: &'j Value,
    /// The name to print for each of the library's items, by id.
    names: BTreeMap<u64, String>,
    unlisted: Vec<(u64, String)>,
}

impl<'j> Printer<'j> {
    pub fn new(json: &'j Value, names: BTreeMap<u64, String>) -> Self {
        Self { json, unlisted: names.clone().into_iter().collect(), names }
    }

    /// Yields each public item once, and each type that has no public path but appeared in a printed signature.
    pub fn next_unlisted(&mut self) -> Option<(u64, String)> {
        self.unlisted.pop()
    }

    fn join(&mut self, list: &Value, between: &str, print: fn(&mut Self, &Value) -> Result<String>) -> Result<String> {
        let mut parts = elements(list).map(|each| print(self, each)).collect::<Result<Vec<_>>>()?;
        parts.retain(|part| !part.is_empty());
        Ok(parts.join(between))
    }

    pub fn ty(&mut self, ty: &Value) -> Result<String> {
        let (kind, inner) = variant(ty);
        Ok(match kind {
            "generic" | "primitive" => text(inner).to_owned(),
            "resolved_path" => self.path(inner)?,
            "tuple" => format!("({})", self.join(inner, ", ", Self::ty)?),
            "slice" => format!("[{}]", self.ty(inner)?),
            "array" => format!("[{}; {}]", self.ty(&inner["type"])?, text(&inner["len"])),
            "borrowed_ref" | "raw_pointer" => {
                let sigil = if kind == "raw_pointer" { "*" } else { "&" };
                let lifetime = enclose("", text(&inner["lifetime"]), " ");
                format!("{sigil}{lifetime}{}{}", keyword(&inner["is_mutable"], "mut "), self.ty(&inner["type"])?)
            }
            "impl_trait" => format!("impl {}", self.join(inner, " + ", Self::bound)?),
            "dyn_trait" => {
                let traits = self.join(&inner["traits"], " + ", |this, each| this.path(&each["trait"]))?;
                format!("dyn {traits}{}", enclose(" + ", text(&inner["lifetime"]), ""))
            }
            "function_pointer" => self.function(inner)?,
            "qualified_path" => format!("{}::{}", self.ty(&inner["self_type"])?, text(&inner["name"])),
            _ => bail!("unknown kind of type in rustdoc's JSON: {ty}"),
        })
    }

    pub fn path(&mut self, path: &Value) -> Result<String> {
        let (kind, args) = variant(&path["args"]);
        let args = match kind {
            "" => String::new(),
            "parenthesized" => {
                format!("({}){}", self.join(&args["inputs"], ", ", Self::ty)?, self.output(&args["output"])?)
            }
            _ => {
                let plain = self.join(&args["args"], ", ", Self::argument)?;
                let named = self.join(&args["constraints"], ", ", Self::constraint)?;
                let comma = if plain.is_empty() || named.is_empty() { "" } else { ", " };
                enclose("<", &format!("{plain}{comma}{named}"), ">")
            }
        };
        Ok(self.name(path)? + &args)
    }

    /// Another crate's item is named without its modules, which that crate may rearrange.
    fn name(&mut self, path: &Value) -> Result<String> {
        let Some(id) = path["id"].as_u64() else { bail!("a path in rustdoc's JSON has no id: {path}") };
        if let Some(name) = self.names.get(&id) {
            return Ok(name.clone());
        }
        let summary = &self.json["paths"][id.to_string()];
        let last = elements(&summary["path"]).last().map_or(text(&path["path"]), text);
        Ok(match text(&summary["path"][0]) {
            "std" | "core" | "alloc" => last.to_owned(),
            library if summary["crate_id"] == 0 => {
                let name = format!("{library}::_::{last}");
                self.names.insert(id, name.clone());
                self.unlisted.push((id, name.clone()));
                name
            }
            library => format!("{library}::{last}"),
        })
    }

    fn argument(&mut self, argument: &Value) -> Result<String> {
        match variant(argument) {
            ("type", ty) => self.ty(ty),
            ("const", constant) => Ok(text(&constant["expr"]).to_owned()),
            (_, lifetime) if lifetime == "'_" => Ok(String::new()),
            (_, lifetime) => Ok(text(lifetime).to_owned()),
        }
    }

    fn constraint(&mut self, constraint: &Value) -> Result<String> {
        let name = text(&constraint["name"]);
        Ok(match variant(&constraint["binding"]) {
            ("equality", term) => format!("{name} = {}", self.ty(&term["type"])?),
            (_, bounds) => format!("{name}{}", self.supertraits(bounds)?),
        })
    }

    fn bound(&mut self, bound: &Value) -> Result<String> {
        Ok(match variant(bound) {
            ("trait_bound", bound) if bound["modifier"] == "maybe" => format!("?{}", self.path(&bound["trait"])?),
            ("trait_bound", bound) => self.path(&bound["trait"])?,
            ("outlives", lifetime) => text(lifetime).to_owned(),
            (_, captured) => format!("use<{}>", self.join(captured, ", ", |_, it| Ok(text(variant(it).1).into()))?),
        })
    }

    /// `: A + B`, or nothing if there are no bounds.
    pub fn supertraits(&mut self, bounds: &Value) -> Result<String> {
        Ok(enclose(": ", &self.join(bounds, " + ", Self::bound)?, ""))
    }

    pub fn generics(&mut self, generics: &Value) -> Result<String> {
        let parameters =
            self.join(&generics["params"], ", ", |this, parameter| match variant(&parameter["kind"]).1 {
                // An `impl Trait` argument, which the signature shows.
                kind if kind["is_synthetic"] == true => Ok(String::new()),
                kind => Ok(format!("{}{}", text(&parameter["name"]), this.supertraits(&kind["bounds"])?)),
            })?;
        let predicates =
            self.join(&generics["where_predicates"], ", ", |this, predicate| match variant(predicate) {
                ("bound_predicate", it) => Ok(format!("{}{}", this.ty(&it["type"])?, this.supertraits(&it["bounds"])?)),
                _ => Ok(predicate.to_string()),
            })?;
        Ok(enclose("<", &(parameters + &enclose(" where ", &predicates, "")), ">"))
    }

    pub fn function(&mut self, function: &Value) -> Result<String> {
        let qualifiers = [("is_const", "const "), ("is_async", "async "), ("is_unsafe", "unsafe ")];
        let qualifiers = qualifiers.map(|(flag, word)| keyword(&function["header"][flag], word)).concat();
        let generics = self.generics(&function["generics"])?;
        let inputs = self.join(&function["sig"]["inputs"], ", ", |this, input| {
            Ok(format!("{}{}", if input[0] == "self" { "self: " } else { "" }, this.ty(&input[1])?))
        })?;
        Ok(format!("{qualifiers}fn{generics}({inputs}){}", self.output(&function["sig"]["output"])?))
    }

    fn output(&mut self, ty: &Value) -> Result<String> {
        Ok(if ty.is_null() { String::new() } else { format!(" -> {}", self.ty(ty)?) })
    }
}
