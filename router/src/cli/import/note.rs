//! Warnings and notes about settings that were not converted, with their source positions.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Impact {
    /// Requests that were refused would get through, so the rules that it guarded refuse all.
    AccessControl,
    /// Requests that were refused may now get through.
    Exposure,
    Difference,
    /// The original ignored the setting, or it has no effect on where a request goes. `--strict` passes.
    Harmless,
}

impl Impact {
    /// Guesses from the name of a field, an annotation or a plugin. A false alarm costs less than a missed one.
    pub(super) fn of_setting(name: &str) -> Self {
        const ACCESS_CONTROL_WORDS: &str = "auth whitelist allowlist denylist blacklist blocklist ipallow ipdeny jwt jwe oidc openid \
                              clientvalidation restriction blocker snippet modsecurity owasp protect satisfy csrf \
                              casbin rbac waf source-range plugin_config cidr security-group middleware plugins \
                              allow-list deny-list allow-methods block-methods mtls client-cert verify-client";
        let name = name.to_ascii_lowercase();
        let guards = matches!(&*name, "policies" | "dos" | "opa" | "acl")
            || name.ends_with("/policies")
            || ACCESS_CONTROL_WORDS.split_whitespace().any(|word| name.contains(word));
        if guards { Self::AccessControl } else { Self::Difference }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Note {
    pub(super) file: Arc<Path>,
    pub(super) line: u32,
    pub impact: Impact,
    pub(super) text: String,
}

impl Note {
    /// Adds what becomes of the rules that an access control guarded.
    pub(super) fn with_effect(self, open: bool) -> Self {
        let (impact, effect) = match self.impact {
            Impact::AccessControl if open => (Impact::Exposure, "requests that it refused will be let through"),
            Impact::AccessControl => (Impact::AccessControl, "the rules that it guarded answer 500"),
            Impact::Exposure | Impact::Difference | Impact::Harmless => return self,
        };
        Self { impact, text: format!("{}; {effect}", self.text), ..self }
    }
}

impl fmt::Display for Note {
    /// Always one line, whatever the input held, since it may become a comment in the output.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let label = match self.impact {
            Impact::AccessControl => "WARNING, ACCESS CONTROL",
            Impact::Exposure => "WARNING, ACCESS CONTROL LOST",
            Impact::Difference => "warning",
            Impact::Harmless => "note",
        };
        let line = format!("{}:{}: {label}: {}", self.file.display(), self.line, self.text);
        f.write_str(&line.replace(ends_a_comment, " "))
    }
}

/// A note may become a YAML comment. YAML refuses these characters, or takes them for the end of a line.
fn ends_a_comment(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}' | '\u{2029}' | '\u{FEFF}' | '\u{FFFE}' | '\u{FFFF}')
}
