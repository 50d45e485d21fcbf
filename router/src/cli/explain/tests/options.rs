//! Baggage, values from the request, regex rewrites, cookie edits, session options and budgets all show in a report.

use super::*;

#[test]
fn each_shows_in_the_text() {
    let rules = "{matches: [{baggage: [{name: lane, value: blue}]}], backendRefs: [{name: web, port: 80}]},
        {retry: {attempts: 1}, backendRefs: [{name: web, port: 80}], filters: [
          {type: BaggageModifier, baggageModifier: {set: [{name: lane, valueFrom: {cookie: lane}}]}},
          {type: URLRewrite, urlRewrite: {path: {type: ReplaceRegex, replaceRegex: {pattern: '^/(a)', substitution: /$1$1}}}},
          {type: ResponseCookieModifier, responseCookieModifier: {cookies: [{name: sid, secure: false, path: /}]}}]}";
    let policy = "spec: {targetRefs: [{kind: Service, name: web}], affinity: {by: Path},
        persistence: {name: pin, indirect: true, weights: ZeroEvicts, cookie: {sameSite: Unset, attributes: [Priority=High]}}}";
    let yaml =
        service("web") + &route("web", WEB, rules) + &object("nodeway.dev/v1alpha1", "SessionPolicy", "web", policy);
    let text = ask(&model(&yaml), &["-b", "lane=blue; pin=old"], "http://web/a").unwrap().to_string();
    for wanted in [
        "baggage lane is absent, wants blue",
        "GET /aa\n",
        "baggage: lane=blue\n",
        "cookie: lane=blue\n",
        "cookie pin (Insert, weights ZeroEvicts, hidden from the app, no SameSite, with Priority=High)",
        "affinity on the path",
        "20% of the backend's tries in 10s, or 300 in 10s",
        "if the backend sets the cookie sid, it gets Path=/, no Secure",
    ] {
        assert!(text.contains(wanted), "no {wanted:?} in:\n{text}");
    }
}
