//! Session settings, validated and with every default filled in.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use derive_more::Display;
use http::HeaderName;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::routing::{Source, named_enum};

/// The start of a session name that is made from its rule.
pub(crate) const DEFAULT_NAME: &str = "nodeway";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Persistence {
    pub carrier: Carrier,
    pub mode: Mode,
    pub absolute_timeout: Option<Duration>,
    pub idle_timeout: Option<Duration>,
    pub post_only: bool,
    pub preserve: bool,
    pub url_param: Option<Box<str>>,
    /// The app does not see the token.
    pub indirect: bool,
    pub weights: Weights,
    pub stated: Stated,
    /// It is a rule's own `sessionPersistence`, which no policy has completed yet.
    pub takes_policy: bool,
}

/// Which of the settings that have a default were written out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stated {
    pub name: bool,
    pub path: bool,
    pub lifetime: bool,
    pub weights: bool,
}

impl Persistence {
    /// The name of the cookie or header. Tokens are bound to it.
    pub(crate) fn name(&self) -> &str {
        match &self.carrier {
            Carrier::Cookie { name, .. } => name,
            Carrier::Header(name) => name.as_str(),
        }
    }

    /// A copy with the default name of the rule that has this identity.
    pub(crate) fn named_for(&self, identity: u64) -> Self {
        let mut copy = self.clone();
        let default = format!("{DEFAULT_NAME}-{identity:016x}");
        match &mut copy.carrier {
            Carrier::Cookie { name, .. } => *name = default.into(),
            Carrier::Header(name) => *name = HeaderName::try_from(default).expect("letters, digits and a dash"),
        }
        copy
    }
}

// What a split's weights do to a user who has a session. Doc comments here would become part of the CRD.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema, clap::ValueEnum)]
#[value(rename_all = "PascalCase")]
pub enum Weights {
    #[value(help = "Nothing, even at 0")]
    NewSessions,
    #[value(help = "A weight of 0 moves the backend's users away")]
    #[default]
    ZeroEvicts,
    #[value(help = "Each request is split by weight, and the user keeps one pod in each backend")]
    EveryRequest,
}

impl Weights {
    /// Whether a backend with this weight may keep its users.
    pub(crate) fn keeps(self, weight: u32) -> bool {
        weight > 0 || self == Self::NewSessions
    }
}

/// What the policies on a Gateway, or on the Service that callers dial, give to the rules of its routes. A rule can
/// serve several of these, so they are applied to each request.
#[derive(Debug)]
pub struct ParentSessions {
    pub persistence: Option<Arc<Persistence>>,
    pub affinity: Option<Affinity>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Carrier {
    Cookie { name: Box<str>, attributes: CookieAttributes },
    Header(HeaderName),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
pub enum Mode {
    Insert,
    Prefix,
    Rewrite,
    Learn,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CookieAttributes {
    pub path: Box<str>,
    pub domain: Option<Box<str>>,
    /// `None`: on TLS listeners, and with `SameSite=None`.
    pub secure: Option<bool>,
    pub http_only: bool,
    /// `None` leaves the attribute out.
    pub same_site: Option<SameSite>,
    pub partitioned: bool,
    /// Gives the cookie a Max-Age, from the absolute timeout.
    pub permanent: bool,
    /// Further attributes, as they were given.
    pub further: Box<[Box<str>]>,
}

named_enum! {
    SameSite { Strict = "Strict", Lax = "Lax", None = "None", }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Affinity {
    pub by: AffinityKey,
    /// The hash also picks among the weighted backends, unless the policy is on one of those.
    pub picks_backend: bool,
    pub max_load: Option<MaxLoad>,
}

/// The most requests in flight that a pod may have and still get its keys, in thousandths of its backend's mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display)]
#[display("{}", f64::from(_0.get()) / 1000.0)]
pub struct MaxLoad(NonZeroU32);

impl MaxLoad {
    /// `None` unless the multiple is from 1 to 1,000.
    pub fn new(multiple: f64) -> Option<Self> {
        let thousandths = (1.0..=1000.0).contains(&multiple).then(|| (multiple * 1000.0).round() as u32)?;
        NonZeroU32::new(thousandths).map(Self)
    }

    /// Whether `own` is at most this multiple of the mean of `total` over `pods`.
    pub(crate) fn allows(self, own: u64, total: u64, pods: u64) -> bool {
        u128::from(own) * u128::from(pods) * 1000 <= u128::from(total) * u128::from(self.0.get())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Display)]
pub enum AffinityKey {
    #[display("source IP")]
    SourceIp {
        timeout: Duration,
    },
    Value(Source),
    #[display("the path")]
    Path,
}
