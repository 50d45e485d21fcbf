//! A child never receives a request outside its grant, whatever the routes say and however the request is spelled.

use std::cell::Cell;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::*;

const ROUTES: usize = 4;

/// What a request means, or what a rule asks of one: path segments, then a header, a cookie and a parameter.
#[derive(Clone, Debug)]
struct Facts {
    path: Vec<char>,
    values: [Option<char>; 3],
}

#[derive(Clone, Debug)]
struct Rule {
    wants: Facts,
    priority: i32,
    /// The route to delegate to, or else the rule sends to pods.
    child: Option<usize>,
}

/// Route 0 is the Service's own.
#[derive(Clone, Debug)]
struct Route {
    consents_to: Vec<bool>,
    rules: Vec<Rule>,
}

fn facts(longest_path: usize, value_odds: f64) -> impl Strategy<Value = Facts> {
    let letter = || select(&['a', 'b'][..]);
    let values = proptest::array::uniform3(proptest::option::weighted(value_odds, letter()));
    (vec(letter(), 0..=longest_path), values).prop_map(|(path, values)| Facts { path, values })
}

fn routes() -> impl Strategy<Value = Vec<Route>> {
    let rule = (facts(1, 0.15), select(&[0, 0, -1, 1000][..]), proptest::option::weighted(0.7, 0..ROUTES))
        .prop_map(|(wants, priority, child)| Rule { wants, priority, child });
    let route = (vec(prop::bool::weighted(0.75), ROUTES), vec(rule, 1..7));
    vec(route.prop_map(|(consents_to, rules)| Route { consents_to, rules }), ROUTES)
}

fn reference(route: usize) -> String {
    format!("{{group: nodeway.dev, kind: ExtendedHTTPRoute, name: route, namespace: {}}}", namespace(route))
}

fn namespace(route: usize) -> String {
    if route == 0 { "default".into() } else { format!("team-{route}") }
}

fn manifests(routes: &[Route]) -> String {
    let rule = |Rule { wants, priority, child }: &Rule| {
        let entries = ["headers", "cookies", "queryParams"].into_iter().zip(wants.values);
        let entries: String =
            entries.filter_map(|(place, value)| Some(format!(", {place}: [{{name: v, value: {}}}]", value?))).collect();
        let (path, backend) = (String::from_iter(&wants.path), child.map_or("{name: web, port: 80}".into(), reference));
        format!("{{priority: {priority}, matches: [{{path: {{value: /{path}}}{entries}}}], backendRefs: [{backend}]}},")
    };
    let manifest = |(index, each): (usize, &Route)| {
        let parents = (0..ROUTES).filter(|&parent| each.consents_to[parent]).map(reference);
        let parents: Vec<_> = parents.chain((index == 0).then(|| WEB.into())).collect();
        let rules: String = each.rules.iter().map(rule).collect();
        service(&format!("{}/web", namespace(index)))
            + &route(&format!("{}/route", namespace(index)), &parents.join(", "), &rules)
    };
    routes.iter().enumerate().map(manifest).collect()
}

impl Facts {
    fn meet(&self, wants: &Facts) -> bool {
        self.path.starts_with(&wants.path)
            && wants.values.iter().zip(self.values).all(|(want, has)| want.is_none_or(|_| *want == has))
    }

    /// A URL and flags that mean these facts, with decoys that a careless reader would take instead.
    fn spelled(&self, style: usize) -> (String, Vec<String>) {
        let other = |letter| if letter == 'a' { 'b' } else { 'a' };
        let segment = |&letter: &char| match style {
            0 => format!("/{letter}"),
            1 => format!("/%{:x}", letter as u8),
            2 => format!("/{}/../{letter}", other(letter)),
            _ => format!("/{}/%2E%2e/./{letter}", other(letter)),
        };
        let [header, cookie, query] = self.values;
        let path: String = self.path.iter().map(segment).collect();
        let query = query.map_or("x=1;v=a".into(), |it| format!("%76={it}&v={}", other(it)));
        let cookie = cookie.map_or("x=v=a".into(), |it| format!("v; v=\"{it}\"; v={}", other(it)));
        let header = header.map_or("vv: a".into(), |it| format!("V: {it}"));
        (format!("http://web{path}/a%2F..%2Fb?{query}"), vec!["-b".into(), cookie, "-H".into(), header])
    }
}

#[test]
fn a_child_never_receives_a_request_outside_its_grant() {
    let config = Config { cases: 60, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let deep = Cell::new(0);
    let cases = (routes(), vec((facts(2, 0.7), 0..4usize), 12));
    let result = TestRunner::new(config).run(&cases, |(routes, requests)| {
        let (whole, alone) = (model(&manifests(&routes)), model(&manifests(&routes[..1])));
        for (facts, style) in requests {
            let (url, flags) = facts.spelled(style);
            let flags: Vec<_> = flags.iter().map(String::as_str).collect();
            let steps = ask(&whole, &flags, &url).unwrap().steps;
            let mut chain = vec![0];
            for (nth, step) in steps.iter().enumerate() {
                let (current, Some(winner)) = (chain[nth], &step.winner) else { break };
                prop_assert_eq!(&winner.contender.route, &format!("{}/route", namespace(current)));
                let rule = &routes[current].rules[usize::from(winner.contender.rule)];
                prop_assert!(facts.meet(&rule.wants), "{url} {flags:?} is outside {rule:?}");
                let child = rule.child.filter(|&child| routes[child].consents_to[current] && !chain.contains(&child));
                chain.extend(child);
            }
            prop_assert_eq!(steps.len(), chain.len());
            deep.set(deep.get() + usize::from(chain.len() > 2));

            // Nor can a child draw a request to the rule that delegates to it.
            let first_rule = |steps: &[report::Step]| steps[0].winner.as_ref().map(|winner| winner.contender.rule);
            prop_assert_eq!(first_rule(&steps), first_rule(&ask(&alone, &flags, &url).unwrap().steps));
        }
        Ok(())
    });
    result.unwrap();
    assert!(deep.get() >= 20, "only {} requests were delegated twice", deep.get());
}
