//! Edits a response for each persistence mode: adds the token, or learns the app's session id.

use std::ops::Range;
use std::time::Duration;

use http::header::{Entry, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue, response};

use super::choice::{Choice, Issuing, Session};
use super::list::{Held, Sealed, Sealer};
use super::lookup::Record;
use super::rejection::Rejection;
use super::set_cookie::{self, Scope};
use super::token::{self, Claims};
use super::verdict::Verdict;
use super::{Sessions, browser, cache_control};
use crate::routing::balance::caller::Caller;
use crate::routing::session_config::{Carrier, Mode, Weights};
use crate::routing::snapshot::Endpoint;

/// The outcome of session persistence for one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SessionOutcome {
    /// The request had no session, and none was started.
    None,
    Issued,
    Honoured,
    /// Another pod responded, because the session's own was gone or failing, or the weights ruled its backend out.
    Moved,
    /// The session value was not valid, so the request was treated as having no session.
    Rejected(Rejection),
}

impl SessionOutcome {
    /// For metrics and JSON.
    pub fn label(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Issued => "issued",
            Self::Honoured => "honoured",
            Self::Moved => "moved",
            Self::Rejected(_) => "rejected",
        }
    }
}

impl Choice<'_> {
    /// The outcome that is known before the response arrives.
    pub(crate) fn outcome(&self) -> SessionOutcome {
        match self.session.as_deref().and_then(Session::verdict) {
            None => SessionOutcome::None,
            Some(Verdict::Rejected(why)) => SessionOutcome::Rejected(why),
            Some(Verdict::Honoured(_, own)) if self.endpoint.is_some_and(|chosen| chosen.pod == own.pod) => {
                SessionOutcome::Honoured
            }
            Some(_) => SessionOutcome::Moved,
        }
    }
}

impl Sessions {
    /// Adds or updates the session in a backend's response. Call it after the filters, so that none of them can make a
    /// token cacheable.
    pub fn edit_response(&self, choice: &Choice, head: &mut response::Parts, caller: &Caller) -> SessionOutcome {
        let Some(mut editor) = self.editor(choice, caller) else { return choice.outcome() };
        let outcome = editor.outcome;
        let mode = editor.session.settings.mode;
        if let Some(start) = choice.start() {
            let agreed = start.settle(editor.claims);
            // In the other modes the session is on the pod that has set the app's value.
            if mode == Mode::Insert {
                editor.claims = agreed;
            }
        }
        let headers = &mut head.headers;
        let recorded = match mode {
            Mode::Insert => editor.insert(headers),
            Mode::Prefix | Mode::Rewrite => editor.mark_app_values(headers),
            Mode::Learn => editor.learn(headers),
        };
        if recorded && mode != Mode::Learn {
            cache_control::make_private(headers);
        }
        // Learn mode moves a session in its table, whether or not the app sets a value.
        let has_moved = mode == Mode::Learn && outcome == SessionOutcome::Moved && !editor.failed_too();
        if has_moved || recorded && outcome != SessionOutcome::Honoured {
            self.count_placed(choice, &editor.claims);
        }
        if recorded && outcome == SessionOutcome::None { SessionOutcome::Issued } else { outcome }
    }

    /// Whether [`Self::edit_response`] would do nothing for a response that has no Set-Cookie.
    pub(crate) fn needs_only_set_cookie(&self, choice: &Choice, caller: &Caller) -> bool {
        self.editor(choice, caller).is_none_or(|editor| {
            editor.session.settings.mode != Mode::Learn
                && editor.field_name() == SET_COOKIE
                && !editor.needs_new_token()
        })
    }

    #[inline]
    fn editor<'a>(&'a self, choice: &'a Choice, caller: &'a Caller) -> Option<ResponseEditor<'a>> {
        let session = choice.session.as_ref()?;
        let claims = choice.claims(caller)?;
        let endpoint = choice.endpoint?;
        Some(ResponseEditor { sessions: self, session, caller, claims, outcome: choice.outcome(), endpoint })
    }
}

/// Edits one response. Each mode's method returns whether it recorded the session, in a token or in the Learn table.
struct ResponseEditor<'a> {
    sessions: &'a Sessions,
    session: &'a Session<'a>,
    caller: &'a Caller,
    claims: Claims,
    outcome: SessionOutcome,
    endpoint: &'a Endpoint,
}

/// A field in which the app sets or clears the session's cookie or header.
struct AppValue {
    at: Range<usize>,
    scope: Option<Scope>,
    clears: bool,
}

impl ResponseEditor<'_> {
    fn insert(&self, headers: &mut HeaderMap) -> bool {
        let name = self.field_name();
        let is_apps = |field: &HeaderValue| self.app_value(field).is_some();
        if headers.get_all(name).iter().any(is_apps) {
            if self.session.settings.preserve {
                return false;
            }
            // Drop the app's value, because it would overwrite the token in the client.
            let others: Vec<_> = headers.get_all(name).iter().filter(|field| !is_apps(field)).cloned().collect();
            headers.remove(name);
            for field in others {
                headers.append(name, field);
            }
        }
        if !self.needs_new_token() {
            return false;
        }
        self.send(headers, None, None).is_some()
    }

    fn mark_app_values(&self, headers: &mut HeaderMap) -> bool {
        let name = self.field_name();
        let mut app_set_it = false;
        let mut marked = false;
        if headers.contains_key(name)
            && let Ok(Entry::Occupied(mut fields)) = headers.try_entry(name)
        {
            for field in fields.iter_mut() {
                let Some(value) = self.app_value(field) else { continue };
                app_set_it = true;
                // `postOnly` applies only to new sessions. An existing session must survive when the app sets a new
                // value.
                if !value.clears && (self.session.issuing == Issuing::Allowed || self.session.continued().is_some()) {
                    marked |= self.mark(field, &value).is_some();
                }
            }
        }
        if app_set_it || !self.needs_new_token() {
            return marked;
        }
        self.replace_client_token(headers).is_some()
    }

    /// Puts a token before the app's value, or in its place.
    fn mark(&self, field: &mut HeaderValue, value: &AppValue) -> Option<()> {
        let line = field.as_bytes();
        let own = line.get(value.at.clone()).filter(|_| self.session.settings.mode == Mode::Prefix);
        let sealed = self.seal(value.scope.as_ref(), own)?.value;
        *field = [line.get(..value.at.start)?, &sealed, line.get(value.at.end..)?].concat().try_into().ok()?;
        field.set_sensitive(true);
        Some(())
    }

    /// Resends the client's cookie or header with a new token, for a response in which the app did not set it.
    fn replace_client_token(&self, headers: &mut HeaderMap) -> Option<()> {
        // The app behind this rule has not begun a session, so the value of the app behind another stays as it is.
        if self.outcome == SessionOutcome::Rejected(Rejection::Foreign) {
            return None;
        }
        let (list, own) = self.held()?.split(self.session.settings.mode)?;
        let first = token::listed(list).next()?;
        let mut scope = None;
        let read_scope = |encoded: &[u8]| scope = Scope::decode(encoded);
        token::open(&self.sessions.keys.load(), self.session.settings.name(), first, read_scope).ok()?;
        if scope.as_ref().is_some_and(|scope| scope.is_expired(self.caller.now_ms)) {
            return None;
        }
        self.send(headers, scope, own)
    }

    /// Adds a field with a new token. A cookie gets the app's scope if that is known, else the policy's.
    fn send(&self, headers: &mut HeaderMap, app_scope: Option<Scope>, own: Option<&[u8]>) -> Option<()> {
        let Self { session: Session { settings, .. }, caller, .. } = self;
        let Sealed { value, issued_ms, .. } = self.seal(app_scope.as_ref(), own)?;
        let Carrier::Cookie { name, attributes } = &settings.carrier else {
            return self.append(headers, value.try_into().ok()?);
        };
        let scope = app_scope.unwrap_or_else(|| Scope::configured(settings, attributes, issued_ms, caller.tls));
        self.append(headers, scope.set_cookie(name, &value, caller.now_ms)?)?;
        if browser::may_hold_secure_cookie(self.session.snapshot, caller)
            && let Some(name) = browser::plain_copy_name(settings)
        {
            self.append(headers, scope.set_cookie(&name, &value, caller.now_ms)?)?;
        }
        Some(())
    }

    fn append(&self, headers: &mut HeaderMap, mut field: HeaderValue) -> Option<()> {
        field.set_sensitive(true);
        headers.try_append(self.field_name(), field).ok().map(drop)
    }

    fn seal(&self, app_scope: Option<&Scope>, own: Option<&[u8]>) -> Option<Sealed> {
        let Session { settings, start, .. } = self.session;
        let sealer = Sealer { keys: &self.sessions.keys.load(), settings, now_ms: self.caller.now_ms };
        let others = start.as_ref().map(|start| start.claims()).unwrap_or_default();
        let sealed =
            sealer.seal(self.claims, self.held(), &others, &app_scope.map(Scope::encode).unwrap_or_default(), own)?;
        self.sessions.count_renewed(settings, &sealed.renewed);
        Some(sealed)
    }

    fn held(&self) -> Option<&Held> {
        self.session.found.as_ref()?.held.as_ref()
    }

    fn learn(&self, headers: &HeaderMap) -> bool {
        let learned = &self.sessions.learned;
        let put = |id, claims| {
            learned.put(id, claims, &self.session.settings);
            self.session.has_learned.set(true);
        };
        let presented = match self.session.continued() {
            Some(&Record::Learned(id, claims)) => Some((id, claims.backend.service)),
            _ => None,
        };
        if let Some((id, _)) = presented.filter(|_| self.outcome == SessionOutcome::Moved && !self.failed_too()) {
            put(id, self.claims);
        }
        let mut recorded = false;
        for field in headers.get_all(self.field_name()) {
            let Some(value) = self.app_value(field) else { continue };
            if value.clears {
                if let Some((id, service)) = presented {
                    learned.forget(id, service);
                }
            } else if let Some(bytes) = field.as_bytes().get(value.at) {
                let id = learned.digest(self.session.settings.name(), bytes);
                let same = presented.is_some_and(|(presented, _)| presented == id);
                let issued_ms = if same { self.claims.issued_ms } else { self.caller.now_ms };
                put(id, Claims { issued_ms, ..self.claims });
                recorded = true;
            }
        }
        recorded
    }

    /// Whether the client needs a token other than the one it has.
    fn needs_new_token(&self) -> bool {
        let now_ms = self.caller.now_ms;
        match self.session.continued() {
            Some(Record::Token(token)) if self.outcome == SessionOutcome::Honoured => {
                let age = Duration::from_millis(now_ms.saturating_sub(token.claims.used_ms));
                self.session.settings.refresh_interval().is_some_and(|interval| age >= interval)
                    || token.key_until_ms.is_some_and(|until_ms| self.has_later_key(until_ms))
                    || self.follows_later_token()
            }
            // A terminating pod serves requests when no other can, but gets no new sessions.
            _ => self.session.issuing == Issuing::Allowed && self.endpoint.ready && !self.failed_too(),
        }
    }

    /// Whether the key that seals tokens outlasts one that ends at `until_ms`.
    fn has_later_key(&self, until_ms: u64) -> bool {
        self.sessions.keys.load().sealing(self.caller.now_ms).until_ms().is_none_or(|later| later > until_ms)
    }

    /// Whether the rule has passed over one of its tokens. The one that it follows must then go first, or the user
    /// would be moved back when the other backend has weight or pods again.
    fn follows_later_token(&self) -> bool {
        self.session.settings.weights != Weights::EveryRequest
            && self.held().is_some_and(|held| held.slots.first != held.slots.replaced)
    }

    /// Whether the request has left a failing pod for one that failed it as well. The session then stays where it is.
    fn failed_too(&self) -> bool {
        matches!(self.session.verdict(), Some(Verdict::PodFails(..)))
            && self.endpoint.load.is_failing(self.caller.now_ms)
    }

    fn field_name(&self) -> &HeaderName {
        static COOKIES: HeaderName = SET_COOKIE;
        match &self.session.settings.carrier {
            Carrier::Cookie { .. } => &COOKIES,
            Carrier::Header(name) => name,
        }
    }

    fn app_value(&self, field: &HeaderValue) -> Option<AppValue> {
        let Carrier::Cookie { name, .. } = &self.session.settings.carrier else {
            return Some(AppValue { at: 0..field.len(), scope: None, clears: field.is_empty() });
        };
        let now_ms = self.caller.now_ms;
        let request_path = self.session.target.as_ref().map_or("/", |target| target.path());
        let (at, scope) = set_cookie::read(field.as_bytes(), name, request_path, now_ms)?;
        // An empty value clears the session, except in Rewrite mode, where any value is a valid placeholder.
        let emptied = at.is_empty() && self.session.settings.mode != Mode::Rewrite;
        Some(AppValue { clears: emptied || scope.is_expired(now_ms), at, scope: Some(scope) })
    }
}
