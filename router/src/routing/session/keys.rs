//! The keys that encrypt (seal) and decrypt (open) tokens, their text format, and rotation.
//!
//! A key decrypts tokens as soon as a router has it, but encrypts only from its start time. Nodes can therefore receive
//! a new set at different times without seeing a token that they cannot decrypt.

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::aead::{AES_256_GCM_SIV, LessSafeKey, UnboundKey};
use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Buf;
use jiff::Timestamp;

const FORMAT: &str = "nodeway-session-keys";
const VERSION: &str = "1";

/// Never empty, oldest key first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeySet {
    keys: Vec<Key>,
}

#[derive(Clone, derive_more::Debug, derive_more::PartialEq, derive_more::Eq)]
#[debug("Key {{ id: {id}, from: {from}, until: {until:?}, .. }}")]
pub(super) struct Key {
    pub id: u16,
    from: Timestamp,
    /// Set once the key is being retired.
    until: Option<Timestamp>,
    secret: [u8; 32],
    #[partial_eq(skip)]
    pub cipher: Arc<LessSafeKey>,
    /// Hides the session's id in a token. It is a digest of the secret, and so tells nothing of it.
    pub id_mask: u64,
}

/// No variant quotes the input, which is secret.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("not a session key set: the first line should be `{FORMAT} {VERSION}`")]
    Format,
    #[error("the key set is in a later format than this release reads: upgrade nodeway")]
    Version,
    #[error("line {line}: {problem}")]
    Line { line: usize, problem: &'static str },
    #[error("the key set has no key that is not being retired")]
    NoKey,
    #[error("there is no older key to retire: rotate first")]
    NothingToRetire,
    #[error("the key set is full: retire the old keys")]
    Full,
    #[error("the time is out of range")]
    Time,
}

impl KeySet {
    /// A set of one new key.
    pub fn generate() -> Self {
        Self { keys: vec![Key::random(1, whole_seconds(Timestamp::now()))] }
    }

    pub fn parse(text: &[u8]) -> Result<Self, KeyError> {
        let text = str::from_utf8(text).map_err(|_| KeyError::Format)?.trim_start_matches('\u{feff}');
        let mut lines = (1..).zip(text.lines().map(str::trim)).filter(|(_, l)| !l.is_empty() && !l.starts_with('#'));
        match lines.next().and_then(|(_, first)| first.strip_prefix(FORMAT)).map(str::trim) {
            Some(VERSION) => {}
            Some(other) if other.parse::<u32>().is_ok() => return Err(KeyError::Version),
            _ => return Err(KeyError::Format),
        }
        let mut keys: Vec<Key> = Vec::new();
        for (line, text) in lines {
            let key = Key::parse(text).map_err(|problem| KeyError::Line { line, problem })?;
            if keys.iter().any(|other| other.id == key.id) {
                return Err(KeyError::Line { line, problem: "an earlier key has the same id" });
            }
            keys.push(key);
        }
        if keys.iter().all(|key| key.until.is_some()) {
            return Err(KeyError::NoKey);
        }
        keys.sort_by_key(|key| key.from);
        Ok(Self { keys })
    }

    /// The form that a file or a Secret holds, secrets included.
    pub fn to_text(&self) -> String {
        let mut text = format!("{FORMAT} {VERSION}\n");
        for key in &self.keys {
            let until = key.until.map(|until| format!(" until={until}")).unwrap_or_default();
            let _ = writeln!(text, "id={} from={}{until} secret={}", key.id, key.from, STANDARD.encode(key.secret));
        }
        text
    }

    /// Adds a key that starts sealing `delay` after `now`. Every router must have the new set by then. Older keys stay,
    /// unless they have expired.
    pub fn rotate(&mut self, now: Timestamp, delay: Duration) -> Result<(), KeyError> {
        let from = later(now, delay)?;
        let mut ids = (1..=u16::MAX).map(|step| self.newest().id.wrapping_add(step));
        let id = ids.find(|id| self.key(*id).is_none()).ok_or(KeyError::Full)?;
        // Move pending start times forward, so that an older key never replaces the new one.
        for key in &mut self.keys {
            key.from = key.from.min(from);
        }
        self.keys.push(Key::random(id, from));
        self.keys.retain(|key| !key.ended(millis(now)));
        Ok(())
    }

    /// Makes every key but the newest expire `grace` after the newest starts sealing. Sessions used before then get a
    /// token under the newest key.
    pub fn retire(&mut self, now: Timestamp, grace: Duration) -> Result<(), KeyError> {
        if self.keys.len() == 1 {
            return Err(KeyError::NothingToRetire);
        }
        let &Key { id: newest, from, .. } = self.newest();
        let until = later(now.max(from), grace)?;
        for key in self.keys.iter_mut().filter(|key| key.id != newest) {
            key.until = Some(key.until.map_or(until, |earlier| earlier.min(until)));
        }
        self.keys.retain(|key| !key.ended(millis(now)));
        Ok(())
    }

    /// Describes each key's role at `now`, one line each, without secrets.
    pub fn describe(&self, now: Timestamp) -> Vec<String> {
        let sealing = self.sealing(millis(now)).id;
        let describe = |key: &Key| {
            let role = match key.until {
                Some(until) if until <= now => return format!("key {}: ended at {until}", key.id),
                _ if key.id == sealing => "seals and opens".to_owned(),
                _ if key.from > now => format!("opens, and seals from {}", key.from),
                _ => "opens".to_owned(),
            };
            let end = key.until.map(|until| format!(", ends at {until}")).unwrap_or_default();
            format!("key {}: {role}{end}", key.id)
        };
        self.keys.iter().map(describe).collect()
    }

    pub(super) fn key(&self, id: u16) -> Option<&Key> {
        self.keys.iter().find(|key| key.id == id)
    }

    /// The key for new tokens: the latest that has started, or the next to start if this node's clock is behind.
    pub(super) fn sealing(&self, now_ms: u64) -> &Key {
        let live = || self.keys.iter().filter(|key| !key.ended(now_ms));
        live().rfind(|key| millis(key.from) <= now_ms).or_else(|| live().next()).unwrap_or_else(|| self.newest())
    }

    /// The latest key that is not being retired. Every set has one.
    fn newest(&self) -> &Key {
        self.keys.iter().rfind(|key| key.until.is_none()).unwrap_or(&self.keys[0])
    }
}

impl Key {
    fn new(id: u16, from: Timestamp, until: Option<Timestamp>, secret: [u8; 32]) -> Self {
        let digest = digest(&SHA256, &[&b"nodeway session id"[..], &secret].concat());
        let id_mask = digest.as_ref().get_u64();
        let key = UnboundKey::new(&AES_256_GCM_SIV, &secret).expect("the secret has the length of this cipher's keys");
        Self { id, from, until, secret, id_mask, cipher: Arc::new(LessSafeKey::new(key)) }
    }

    fn random(id: u16, from: Timestamp) -> Self {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret).expect("every supported kernel gives random bytes");
        Self::new(id, from, None, secret)
    }

    fn parse(line: &str) -> Result<Self, &'static str> {
        const SHAPE: &str = "a key should read `id=NUMBER from=TIME [until=TIME] secret=BASE64`";
        let time = |text: &str| text.parse::<Timestamp>().map_err(|_| "a time should read like 2026-01-31T12:00:00Z");
        let mut fields = HashMap::new();
        for field in line.split_ascii_whitespace() {
            let (name, text) = field.split_once('=').ok_or(SHAPE)?;
            let earlier = fields.insert(name, text);
            if earlier.is_some() || !matches!(name, "id" | "from" | "until" | "secret") {
                return Err(SHAPE);
            }
        }
        let field = |name| fields.get(name).copied().ok_or(SHAPE);
        let id = field("id")?.parse().map_err(|_| "the id should be from 0 to 65535")?;
        let from = time(field("from")?)?;
        let until = field("until").ok().map(time).transpose()?;
        let secret = STANDARD.decode(field("secret")?).ok().and_then(|bytes| bytes.try_into().ok());
        Ok(Self::new(id, from, until, secret.ok_or("the secret should be 32 bytes in base64")?))
    }

    /// When the key stops opening tokens, in Unix milliseconds.
    pub fn until_ms(&self) -> Option<u64> {
        self.until.map(millis)
    }

    fn ended(&self, now_ms: u64) -> bool {
        self.until_ms().is_some_and(|until| until <= now_ms)
    }
}

fn later(time: Timestamp, by: Duration) -> Result<Timestamp, KeyError> {
    time.checked_add(by).map(whole_seconds).map_err(|_| KeyError::Time)
}

fn whole_seconds(time: Timestamp) -> Timestamp {
    Timestamp::from_second(time.as_second()).unwrap_or(time)
}

fn millis(time: Timestamp) -> u64 {
    time.as_millisecond().try_into().unwrap_or(0)
}
