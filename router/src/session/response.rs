//! Edits a response for each persistence mode: adds the token, or learns the app's session id.

use std::ops::Range;
use std::time::Duration;

use http::header::{Entry, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue, response};

use super::caller::Caller;
use super::choice::{Choice, Session};
use super::lookup::{Found, Record, Verdict};
use super::rejection::Rejection;
use super::set_cookie::{Scope, SetCookie};
use super::token::{self, Claims};
use super::{Sessions, cache_control, prefix};
use crate::routing::session_config::{Carrier, Mode};

/// The outcome of session persistence for one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SessionOutcome {
    /// The request had no session, and none was started.
    None,
    Issued,
    Honoured,
    /// The session's pod was gone or refused the connection, and another pod of the same backend responded.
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
        match self.session.as_ref().and_then(|session| session.found.as_ref()).map(|found| found.verdict) {
            None => SessionOutcome::None,
            Some(Verdict::Rejected(why)) => SessionOutcome::Rejected(why),
            Some(Verdict::Honoured(_, own)) if self.endpoint.is_some_and(|chosen| chosen.pod == own.pod) => {
                SessionOutcome::Honoured
            }
            Some(Verdict::Honoured(..) | Verdict::Moves(_)) => SessionOutcome::Moved,
        }
    }
}

impl Sessions {
    /// Adds or updates the session in a backend's response. Call it after the filters, so that none of them can make a
    /// token cacheable.
    pub fn edit_response(&self, choice: &Choice, head: &mut response::Parts, caller: &Caller) -> SessionOutcome {
        let outcome = choice.outcome();
        let Some(editor) = self.editor(choice, caller) else { return outcome };
        let (session, headers) = (editor.session, &mut head.headers);
        let recorded = match session.settings.mode {
            Mode::Insert => editor.insert(headers),
            Mode::Prefix | Mode::Rewrite => editor.mark_app_values(headers),
            Mode::Learn => editor.learn(headers),
        };
        if recorded && session.settings.mode != Mode::Learn {
            cache_control::make_private(headers);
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
        let (session, endpoint, backend) = (choice.session.as_ref()?, choice.endpoint?, choice.rule_backend.id()?);
        // A move does not restart the absolute timeout.
        let issued_ms = session.continued().map_or(caller.now_ms, |record| record.claims().issued_ms);
        let claims = Claims { backend, pod: endpoint.pod, issued_ms, used_ms: caller.now_ms };
        let (outcome, pod_is_ready) = (choice.outcome(), endpoint.ready);
        Some(ResponseEditor { sessions: self, session, caller, claims, outcome, pod_is_ready })
    }
}

/// Edits one response. Each mode's method returns whether it recorded the session, in a token or in the Learn table.
struct ResponseEditor<'a> {
    sessions: &'a Sessions,
    session: &'a Session<'a>,
    caller: &'a Caller,
    claims: Claims,
    outcome: SessionOutcome,
    pod_is_ready: bool,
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
        self.needs_new_token() && self.send(headers, None, None).is_some()
    }

    fn mark_app_values(&self, headers: &mut HeaderMap) -> bool {
        let name = self.field_name();
        let (mut app_set_it, mut marked) = (false, false);
        if headers.contains_key(name)
            && let Ok(Entry::Occupied(mut fields)) = headers.try_entry(name)
        {
            for field in fields.iter_mut() {
                let Some(value) = self.app_value(field) else { continue };
                app_set_it = true;
                // `postOnly` applies only to new sessions. An existing session must survive when the app sets a new
                // value.
                if !value.clears && (self.session.may_issue || self.session.continued().is_some()) {
                    marked |= self.mark(field, &value).is_some();
                }
            }
        }
        if app_set_it { marked } else { self.needs_new_token() && self.replace_client_token(headers).is_some() }
    }

    /// Puts a token before the app's value, or in its place.
    fn mark(&self, field: &mut HeaderValue, value: &AppValue) -> Option<()> {
        let line = field.as_bytes();
        let own = line.get(value.at.clone()).filter(|_| self.session.settings.mode == Mode::Prefix);
        let sealed = self.sealed_value(value.scope.as_ref(), own)?;
        *field = [line.get(..value.at.start)?, &sealed, line.get(value.at.end..)?].concat().try_into().ok()?;
        field.set_sensitive(true);
        Some(())
    }

    /// Resends the client's cookie or header with a new token, for a response in which the app did not set it.
    fn replace_client_token(&self, headers: &mut HeaderMap) -> Option<()> {
        // Keep a foreign token: it belongs to an app behind another rule, which still needs it.
        let Found { client_value, .. } =
            self.session.found.as_ref().filter(|_| self.outcome != SessionOutcome::Rejected(Rejection::Foreign))?;
        let client_value = client_value.as_deref()?;
        let (token, own) = match self.session.settings.mode {
            Mode::Prefix => prefix::split(client_value).map(|(token, own)| (token, Some(own)))?,
            _ => (client_value, None),
        };
        let scope = Scope::decode(
            &self.sessions.codec.cookie_scope(self.session.settings.name(), token::listed(token).next()?)?,
        );
        if scope.as_ref().is_some_and(|scope| scope.is_expired(self.caller.now_ms)) {
            return None;
        }
        self.send(headers, scope, own)
    }

    /// Adds a field with a new token. A cookie gets the app's scope if that is known, else the policy's.
    fn send(&self, headers: &mut HeaderMap, app_scope: Option<Scope>, own: Option<&[u8]>) -> Option<()> {
        let (settings, caller) = (&self.session.settings, self.caller);
        let value = self.sealed_value(app_scope.as_ref(), own)?;
        let mut field = match &settings.carrier {
            Carrier::Header(_) => value.try_into().ok()?,
            Carrier::Cookie { name, attributes } => app_scope
                .unwrap_or_else(|| Scope::configured(settings, attributes, self.claims.issued_ms, caller.tls))
                .set_cookie(name, &value, caller.now_ms)?,
        };
        field.set_sensitive(true);
        headers.try_append(self.field_name(), field).ok().map(drop)
    }

    fn sealed_value(&self, app_scope: Option<&Scope>, own: Option<&[u8]>) -> Option<Vec<u8>> {
        let cookie_scope = app_scope.map(Scope::encode).unwrap_or_default();
        let name = self.session.settings.name();
        let seal = |claims: &Claims, scope| self.sessions.codec.seal(name, claims, scope, self.caller.now_ms);
        let mut value = seal(&self.claims, &cookie_scope)?.into_bytes();
        // They are sealed anew, so that a backend which is seldom drawn does not reach the idle timeout alone.
        for other in self.session.found.iter().flat_map(|found| &found.others).take(token::MAX_LISTED - 1) {
            value.push(token::LIST_SEPARATOR);
            value.extend(seal(&Claims { used_ms: self.caller.now_ms, ..*other }, &[])?.into_bytes());
        }
        if let Some(own) = own {
            value.push(prefix::SEPARATOR);
            value.extend_from_slice(own);
        }
        Some(value)
    }

    fn learn(&self, headers: &HeaderMap) -> bool {
        let learned = &self.sessions.learned;
        let presented = match self.session.continued() {
            Some(&Record::Learned(id, claims)) => Some((id, claims.backend.service)),
            _ => None,
        };
        if let Some((id, _)) = presented.filter(|_| self.outcome == SessionOutcome::Moved) {
            learned.put(id, self.claims);
        }
        let mut recorded = false;
        for field in headers.get_all(self.field_name()) {
            let Some(value) = self.app_value(field) else { continue };
            if value.clears {
                presented.inspect(|&(id, service)| learned.forget(id, service));
            } else if let Some(bytes) = field.as_bytes().get(value.at) {
                let id = learned.digest(self.session.settings.name(), bytes);
                let same = presented.is_some_and(|(presented, _)| presented == id);
                let issued_ms = if same { self.claims.issued_ms } else { self.caller.now_ms };
                learned.put(id, Claims { issued_ms, ..self.claims });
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
                    || self.sessions.codec.is_retiring(token, now_ms)
            }
            // A terminating pod serves requests when no other can, but gets no new sessions.
            _ => self.session.may_issue && self.pod_is_ready,
        }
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
        let cookie = SetCookie::named(field.as_bytes(), name)?;
        let now_ms = self.caller.now_ms;
        let scope = cookie.scope(self.session.target.as_ref().map_or("/", |target| target.path()), now_ms);
        // An empty value clears the session, except in Rewrite mode, where any value is a valid placeholder.
        let emptied = cookie.value.is_empty() && self.session.settings.mode != Mode::Rewrite;
        Some(AppValue { clears: emptied || scope.is_expired(now_ms), at: cookie.value, scope: Some(scope) })
    }
}
