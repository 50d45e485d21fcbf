use proptest::prelude::*;

use super::*;

fn one(name: &str, value: &str) -> Vec<(String, String)> {
    vec![(name.into(), value.into())]
}

fn literal(name: &str, value: &str) -> Vec<(String, Value)> {
    vec![(name.into(), Value::Literal(value.into()))]
}

fn edited(edit: QueryEdit, target: &str) -> Result<String, FilterError> {
    let mut head = get(target, &[]);
    run(&Filter::Edit(Arc::new(edit)), "/", &mut head).map(|_| head.uri.to_string())
}

#[track_caller]
fn check(edit: impl Fn() -> QueryEdit, cases: &[(&str, &str)]) {
    for (target, expected) in cases {
        assert_eq!(edited(edit(), target).unwrap(), *expected, "{target}");
    }
}

fn remove_d() -> QueryEdit {
    QueryEdit { remove: vec!["d".into()], ..QueryEdit::default() }
}

#[test]
fn set_replaces_the_first_in_place_drops_repeats_and_adds_nothing() {
    check(
        || QueryEdit { set: literal("a", "x"), ..QueryEdit::default() },
        &[("/?z=1&a=1&y=2&a=3", "/?z=1&a=x&y=2"), ("/?a", "/?a=x"), ("/?z=1", "/?z=1"), ("/", "/")],
    );
}

#[test]
fn add_appends_even_if_present() {
    check(
        || QueryEdit { add: literal("b", "y"), ..QueryEdit::default() },
        &[("/?b=1&z", "/?b=1&z&b=y"), ("/", "/?b=y"), ("/?", "/?b=y"), ("/?z&", "/?z&b=y"), ("*", "*")],
    );
}

#[test]
fn add_if_absent_leaves_a_parameter_that_is_there() {
    check(
        || QueryEdit { add_if_absent: literal("c", "z"), ..QueryEdit::default() },
        &[("/?c=", "/?c="), ("/?c", "/?c"), ("/?%63=1", "/?%63=1"), ("/?C=1", "/?C=1&c=z")],
    );
}

#[test]
fn rename_changes_every_occurrence_in_place_and_keeps_the_bytes_of_values() {
    check(
        || QueryEdit { rename: one("old", "new"), ..QueryEdit::default() },
        &[("/?old=a+%7e%&new=1&old&old=", "/?new=a+%7e%&new=1&new&new=")],
    );
}

#[test]
fn actions_apply_to_the_names_that_came() {
    check(
        || QueryEdit { rename: [one("a", "b"), one("b", "a")].concat(), ..QueryEdit::default() },
        &[("/?a=1&b=2", "/?b=1&a=2")],
    );
    check(|| QueryEdit { rename: one("a", "d"), ..remove_d() }, &[("/?a=1&d=2", "/?d=1")]);
}

#[test]
fn remove_takes_every_occurrence() {
    check(remove_d, &[("/?d=1&a=d&d&D=1&d=2", "/?a=d&D=1")]);
}

#[test]
fn names_are_compared_decoded() {
    check(remove_d, &[("/?%64=1&a", "/?a")]);
    check(|| QueryEdit { set: literal("a b", "x"), ..QueryEdit::default() }, &[("/?a+b=1&a%20b=2", "/?a+b=x")]);
}

#[test]
fn configured_text_is_literal() {
    check(
        || QueryEdit { add: literal("a=b", "&#+%41; é\r\n"), ..QueryEdit::default() },
        &[("/", "/?a%3Db=%26%23%2B%2541%3B%20%C3%A9%0D%0A")],
    );
    check(
        || QueryEdit { add: literal("a", "-._~!$'()*,/:?@"), ..QueryEdit::default() },
        &[("/", "/?a=-._~!$'()*,/:?@")],
    );
}

#[test]
fn parameters_that_no_action_names_keep_their_bytes_and_order() {
    check(remove_d, &[("//%61?z=%7e+%&d=1&&=&a;b&", "//%61?z=%7e+%&&=&a;b&"), ("/?", "/?"), ("/?&", "/?&")]);
}

#[test]
fn the_question_mark_goes_with_the_last_parameter() {
    check(remove_d, &[("/f?d=1", "/f"), ("/f?d&d&", "/f"), ("/f?&d&", "/f")]);
}

#[test]
fn a_target_that_outgrows_a_uri_is_refused() {
    let edit = QueryEdit { add: literal("a", &"x".repeat(1000)), ..QueryEdit::default() };
    assert_eq!(edited(edit, &format!("/?{}", "z".repeat(65_000))), Err(FilterError::TargetTooLong));
}

fn text() -> impl Strategy<Value = String> {
    let character = prop_oneof![proptest::sample::select(&['&', '=', '#', '%', '+', '\n', '2'][..]), any::<char>()];
    proptest::collection::vec(character, 1..8).prop_map(String::from_iter)
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn no_configured_text_escapes_its_parameter(name in text(), value in text(), to in text()) {
        let edit = QueryEdit { set: literal("s", &value), rename: one("r", &to), add: literal(&name, &value), ..QueryEdit::default() };
        let uri: http::Uri = edited(edit, "/?s=1&r=2").unwrap().parse().unwrap();
        let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
        let found: Vec<_> = query::pairs(uri.query().unwrap()).map(|(name, value)| (text(&name), text(&value))).collect();
        prop_assert_eq!(found, [one("s", &value), one(&to, "2"), one(&name, &value)].concat());
    }
}
