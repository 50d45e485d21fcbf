//! Reads environment variables as OpenTelemetry's specification says: an empty one is unset, and a number or a choice
//! that cannot be used gets a warning and its default.

use std::str::FromStr;

use anyhow::Context;
use percent_encoding::percent_decode_str;

pub struct Variables<'a> {
    pub lookup: &'a dyn Fn(&str) -> Option<String>,
    pub warnings: Vec<String>,
}

pub struct Variable {
    pub name: String,
    pub value: String,
}

impl Variables<'_> {
    pub fn get(&self, name: &str) -> Option<Variable> {
        let value = (self.lookup)(name)?.trim().to_owned();
        (!value.is_empty()).then(|| Variable { name: name.to_owned(), value })
    }

    /// A setting of the exporter. The one for traces wins over the one for all signals.
    pub fn of_exporter(&self, setting: &str) -> Option<Variable> {
        self.get(&format!("OTEL_EXPORTER_OTLP_TRACES_{setting}"))
            .or_else(|| self.get(&format!("OTEL_EXPORTER_OTLP_{setting}")))
    }

    pub fn choice<T: Copy>(&mut self, variable: Option<Variable>, choices: &[(&str, T)]) -> Option<T> {
        let Variable { name, value } = variable?;
        let chosen = choices.iter().find(|(known, _)| known.eq_ignore_ascii_case(&value));
        if chosen.is_none() {
            let names: Vec<_> = choices.iter().map(|(known, _)| *known).collect();
            self.warnings.push(format!("{name}={value:?} is ignored; use one of: {}", names.join(", ")));
        }
        chosen.map(|(_, choice)| *choice)
    }

    pub fn switch(&mut self, variable: Option<Variable>) -> bool {
        self.choice(variable, &[("true", true), ("false", false)]).unwrap_or(false)
    }

    pub fn number<T>(&mut self, variable: Option<Variable>, least: T, most: T) -> Option<T>
    where
        T: FromStr + PartialOrd + std::fmt::Display,
    {
        let Variable { name, value } = variable?;
        let number = value.parse().ok().filter(|number| least <= *number && *number <= most);
        if number.is_none() {
            self.warnings.push(format!("{name}={value:?} is ignored; use a number from {least} to {most}"));
        }
        number
    }
}

impl Variable {
    /// Reads `key=value,key=value`, with percent-encoded values. An error quotes nothing, as a value may be a password.
    pub fn pairs(&self) -> anyhow::Result<Vec<(String, String)>> {
        let pair = |entry: &str| {
            let (key, value) = entry.split_once('=').filter(|(key, _)| !key.trim().is_empty())?;
            Some((key.trim().to_owned(), percent_decode_str(value.trim()).decode_utf8().ok()?.into_owned()))
        };
        let pairs: Option<_> = self.value.split(',').filter(|entry| !entry.trim().is_empty()).map(pair).collect();
        pairs.with_context(|| format!("{} must be a list such as key=value,other=a%20b", self.name))
    }

    pub fn read_file(&self) -> anyhow::Result<Vec<u8>> {
        std::fs::read(&self.value).with_context(|| format!("cannot read {}, which {} names", self.value, self.name))
    }
}
