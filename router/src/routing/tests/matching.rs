use super::*;

/// Checks a test on a header, a cookie and a query parameter alike, and inverted.
#[track_caller]
fn check(test: ValueTest, passing: &[&str], failing: &[&str]) {
    let cases = passing.iter().map(|value| (value, true)).chain(failing.iter().map(|value| (value, false)));
    for (value, holds) in cases {
        let target =
            format!("/?v={}", percent_encoding::utf8_percent_encode(value, percent_encoding::NON_ALPHANUMERIC));
        for (name, expected) in [("v", holds), ("!v", !holds)] {
            let results = [
                anywhere().header(name, test.clone()).takes("/", &[&format!("v: {value}")]),
                anywhere().cookie(name, test.clone()).takes("/", &[&format!("cookie: v={value}")]),
                anywhere().query(name, test.clone()).takes(&target, &[]),
            ];
            assert_eq!(results, [expected; 3], "{name} = {value:?} against {test:?}");
        }
    }
}

#[test]
fn all_conditions_of_a_match_must_hold() {
    let when = under("/a").method("GET").header("h", exact("1")).cookie("c", exact("1")).query("q", exact("1"));
    assert!(when.takes("/a?q=1", &["h: 1", "cookie: c=1"]));
    assert!(!when.takes("/b?q=1", &["h: 1", "cookie: c=1"]));
    assert!(!when.takes("/a?q=2", &["h: 1", "cookie: c=1"]));
    assert!(!when.takes("/a?q=1", &["h: 2", "cookie: c=1"]));
    assert!(!when.takes("/a?q=1", &["h: 1", "cookie: c=2"]));
    assert!(!when.method("POST").takes("/a?q=1", &["h: 1", "cookie: c=1"]));
}

#[test]
fn any_match_of_a_rule_selects_it() {
    let table = Table::new([under("/a"), under("/b")].map(|when| entry("a/b", 3, when.build())).into());
    assert_eq!(["/a", "/b", "/c"].map(|path| winner(&table, &get(path, &[]))), [Some(3), Some(3), None]);
}

#[test]
fn exact_equals_the_whole_value_in_its_case() {
    check(exact("on"), &["on"], &["On", "one", "son", ""]);
    check(exact(""), &[""], &["x"]);
}

#[test]
fn a_regular_expression_matches_as_a_whole() {
    check(regex("v[12]"), &["v1", "v2"], &["v12", "xv1", "V1"]);
    check(regex("a|ab"), &["a", "ab"], &["abc", "cab"]);
    check(regex("^a$"), &["a"], &["aa"]);
    check(regex("(?i)z.rich"), &["Zürich"], &["Zrich"]);
    check(regex("(?x) a b # a comment"), &["ab"], &["abc"]);
    assert!(!anywhere().query("v", regex("(?m)a$")).takes("/?v=a%0Ab", &[]));
}

#[test]
fn a_regular_expression_passes_over_bytes_that_are_not_utf8() {
    assert!(anywhere().cookie("v", regex("Z.rich")).build().matches(&view(&with_cookie_bytes(b"v=Z\xfcrich"))));
}

#[test]
fn a_bad_regular_expression_is_refused_in_one_line() {
    let nested = format!("{}a{}", "(".repeat(251), ")".repeat(251));
    for (source, error) in [
        ("(", "unclosed group"),
        ("a)|(b", "unopened group"),
        ("(?=a)", "look-around"),
        (r"\p{Nothing}", "not found"),
        ("((a{100}){100}){100}", "more than 10 MiB"),
        (&nested, "nested"),
    ] {
        let message = Pattern::new(source).unwrap_err();
        assert!(message.contains(error) && !message.contains('\n'), "{source}: {message}");
    }
}

#[test]
fn a_repeated_unicode_class_compiles_small() {
    let limits = [("/v1/[^/]+", 10), (r"\w{1,128}", 128), (r"(?i)\b[\w-]{1,128}\.\pL{2,64}", 256), (".{1,255}", 256)];
    for (source, kib) in limits {
        let bytes = Pattern::new(source).unwrap().memory();
        assert!(bytes < kib << 10, "{source}: {bytes}");
    }
}

#[test]
fn a_pattern_that_is_costly_to_parse_is_refused_unread() {
    for source in [r"\w".repeat(1025), "a".repeat(65_537)] {
        assert!(Pattern::deferred(&source).unwrap_err().contains("split it"));
    }
}

#[test]
fn patterns_match_what_the_regex_crate_matches() {
    let parts = [
        r"\w",
        r"\W",
        r"\d",
        r"\s?",
        r"\b",
        r"\B",
        r"(?-u:\b)",
        ".",
        ".*",
        "é",
        "(?i:é)",
        "(?i:k)",
        "[^é]",
        "[à-ü]+",
        r"\p{Greek}",
        r"(\pL|٣){2}",
        "a|ß",
        r"(?-u:\xff)",
        "(?-u:.)",
        r"\x{80}",
        r"[\x{d7ff}-\x{e000}]",
        r"\x{fffd}",
    ];
    let characters = "a1k -éÉàßλ٣\u{212a}\u{80}\u{a0}\u{d7ff}\u{e000}字\u{10ffff}".chars();
    let pieces: Vec<_> = characters.map(|it| it.to_string().into_bytes()).chain([vec![0xff]]).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let mut matched = 0;
    for _ in 0..150 {
        let source: String = (0..random.usize(1..4)).map(|_| parts[random.usize(..parts.len())]).collect();
        let ours = Pattern::new(&source).unwrap();
        let theirs = ::regex::bytes::Regex::new(&format!(r"\A(?:{source})\z")).unwrap();
        for _ in 0..200 {
            let value: Vec<u8> =
                (0..random.usize(..4)).flat_map(|_| pieces[random.usize(..pieces.len())].clone()).collect();
            let wanted = theirs.is_match(&value) || theirs.is_match(String::from_utf8_lossy(&value).as_bytes());
            assert_eq!(ours.matches(&value), wanted, "{source} on {value:?}");
            matched += usize::from(wanted);
        }
    }
    assert!(matched > 500, "{matched}");
}

#[test]
fn a_list_holds_for_any_of_its_values() {
    check(list(&["mike", "bob", "007", "bob"]), &["mike", "bob", "007"], &["bobby", "7", "mike,bob", ""]);
}

#[test]
fn prefix_suffix_and_contains_hold_as_named() {
    check(ValueTest::Prefix("ab".into()), &["ab", "abc"], &["a", "cab", "AB"]);
    check(ValueTest::Suffix("ab".into()), &["ab", "cab"], &["b", "abc"]);
    check(ValueTest::Contains("ab".into()), &["ab", "cabc"], &["a b", ""]);
}

#[test]
fn present_holds_even_for_an_empty_value() {
    check(ValueTest::Present, &["", "x"], &[]);
    assert!(anywhere().query("v", ValueTest::Present).takes("/?v", &[]));
    assert!(!anywhere().query("v", ValueTest::Present).takes("/?w=v", &[]));
}

#[test]
fn greater_and_less_than_compare_decimals_of_any_length() {
    check(above("18"), &["19", "100", "18.01", "0019"], &["18", "18.0", "018", "9", "-19"]);
    check(below("-1.5"), &["-2", "-1.51", "-10"], &["-1.5", "-1.50", "-1.49", "0", "2"]);
    check(below("0"), &["-0.1"], &["-0", "-0.0", "0"]);
    check(above("9007199254740992"), &["9007199254740993"], &["9007199254740992"]);
}

#[test]
fn only_digits_with_a_sign_and_a_fraction_are_a_number() {
    let others = ["", "-", "old", "inf", "NaN", "1e3", "+5", "5.", ".5", "1.2.3", "0x10", "1,000", "--5", "５"];
    check(above("-99"), &[], &others);
    check(below("9999"), &[], &others);
    assert!(others.iter().all(|text| Number::parse(text).is_none()));
}

#[test]
fn invert_holds_when_the_name_is_absent() {
    for test in [exact(""), regex(".*"), list(&["a"]), ValueTest::Present, above("1")] {
        assert!(
            anywhere().header("!v", test.clone()).cookie("!v", test.clone()).query("!v", test.clone()).takes("/", &[])
        );
        assert!(!anywhere().header("v", test).takes("/", &[]));
    }
}

#[test]
fn only_header_names_ignore_case() {
    assert!(anywhere().header("X-Beta", exact("1")).takes("/", &["x-BETA: 1"]));
    assert!(!anywhere().cookie("beta", exact("1")).takes("/", &["cookie: Beta=1"]));
    assert!(!anywhere().query("beta", exact("1")).takes("/?Beta=1", &[]));
}

#[test]
fn an_entry_with_an_empty_name_is_ignored() {
    assert!(anywhere().cookie("", exact("x")).query("", exact("x")).takes("/", &[]));
}

#[test]
fn only_the_first_exact_list_or_regex_entry_of_a_name_counts() {
    let when = anywhere().header("V", exact("a")).header("v", list(&["b"])).header("v", regex("c"));
    assert_eq!(["v: a", "v: b", "v: c"].map(|header| when.takes("/", &[header])), [true, false, false]);
}

#[test]
fn all_other_entries_of_a_name_count() {
    let range =
        anywhere().query("n", above("1")).query("n", below("5")).query("!n", exact("3")).query("n", regex(r"\d"));
    let taken = ["1", "2", "2.5", "3", "4", "5"].map(|n| range.takes(&format!("/?n={n}"), &[]));
    assert_eq!(taken, [false, true, false, false, true, false]);
}

#[test]
fn repeated_headers_are_compared_joined_with_commas() {
    assert!(anywhere().header("v", exact("a,b")).takes("/", &["v: a", "v: b"]));
    assert!(!anywhere().header("v", exact("a")).takes("/", &["v: a", "v: b"]));
}

#[test]
fn any_one_source_network_is_enough() {
    let matcher = anywhere().source("10.244.0.0/16").source("fd00::/8").build();
    let head = get("/", &[]);
    for (source, holds) in [("10.244.9.9", true), ("::ffff:10.244.9.9", true), ("fd00::1", true), ("10.245.0.1", false)]
    {
        assert_eq!(matcher.matches(&RequestView::new(&head, source.parse().unwrap())), holds, "{source}");
    }
}

#[test]
fn a_mismatch_says_what_was_found_and_what_is_wanted() {
    let head = get("/a?q=%1B", &["cookie: beta=0", "h: two words"]);
    for (when, words) in [
        (anywhere().cookie("beta", exact("1")), "cookie beta is 0, wants 1"),
        (anywhere().cookie("!beta", ValueTest::Present), "cookie beta is 0, wants absent"),
        (anywhere().cookie("!beta", exact("0")), "cookie beta is 0, wants anything but 0"),
        (anywhere().header("h", list(&["b", "a"])), r#"header h is "two words", wants one of [a, b]"#),
        (anywhere().query("age", above("18")), "query parameter age is absent, wants a number above 18"),
        (anywhere().query("q", exact("")), r#"query parameter q is "\u{1b}", wants """#),
        (under("/b/"), "path is /a, wants under /b"),
        (anywhere().method("PUT"), "method is GET, wants PUT"),
        (anywhere().source("10.0.0.0/24"), "source is 10.244.1.7, wants 10.0.0.0/24"),
    ] {
        assert_eq!(when.build().mismatch(&view(&head)).as_deref(), Some(words));
    }
    assert_eq!(under("/a").build().mismatch(&view(&head)), None);
}
