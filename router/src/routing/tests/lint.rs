use super::*;

/// Whether `first`, given the higher priority, is reported to shadow `second`, in a small table and an indexed one.
fn shadows(first: When, second: When) -> bool {
    let [small, indexed] = [0, 20].map(|others| {
        let mut entries = vec![RouteEntry { priority: 1, ..entry("a/a", 0, first.build()) }];
        entries.push(entry("a/a", 1, second.build()));
        let other = |n: u16| entry("a/a", 2 + n, at(first.path.clone()).header(&format!("x{n}"), exact("1")).build());
        entries.extend((0..others).map(other));
        Table::new(entries).shadowed().iter().any(|(loser, winner)| (loser.rule.index, winner.rule.index) == (1, 0))
    });
    assert_eq!(small, indexed);
    small
}

#[test]
fn a_match_is_shadowed_when_an_earlier_one_takes_all_its_requests() {
    let cookie = |name, test| anywhere().cookie(name, test);
    for (first, second) in [
        (under("/a"), under("/a/")),
        (under("/a"), exactly("/a/b").method("GET")),
        (under("/a"), like("/a/[0-9]+")),
        (like("/a/[0-9]+"), exactly("/a/1")),
        (cookie("v", list(&["1", "2"])), cookie("v", exact("2"))),
        (cookie("v", exact("2")), cookie("v", ValueTest::Present).cookie("v", exact("2"))),
        (cookie("v", ValueTest::Present), cookie("v", regex("a+"))),
        (cookie("v", above("1")), cookie("v", above("5"))),
        (cookie("!v", exact("1")), cookie("!v", ValueTest::Present)),
        (anywhere().source("10.0.0.0/8"), anywhere().source("10.1.0.0/16")),
    ] {
        assert!(shadows(first.clone(), second.clone()), "{} over {}", first.build(), second.build());
    }
}

#[test]
fn a_match_that_can_still_win_is_not_shadowed() {
    let cookie = |test| anywhere().cookie("v", test);
    for (first, second) in [
        (under("/a"), under("/ab")),
        (exactly("/a"), under("/a")),
        (anywhere().method("GET"), anywhere()),
        (cookie(exact("1")), cookie(list(&["1", "2"]))),
        (cookie(exact("1")), anywhere().query("v", exact("1"))),
        (cookie(above("5")), cookie(above("1"))),
        (anywhere().source("10.0.0.0/8"), anywhere()),
    ] {
        assert!(!shadows(first.clone(), second.clone()), "{} over {}", first.build(), second.build());
    }
}

#[test]
fn conditions_that_exclude_each_other_are_a_contradiction() {
    let both = |first, name, second| anywhere().query("n", first).query(name, second).build().contradiction();
    assert_eq!(
        both(above("5"), "n", below("5")).unwrap(),
        "query parameter n cannot be both a number above 5 and a number below 5"
    );
    assert!(both(exact("1"), "!n", ValueTest::Present).is_some());
    assert!(both(regex("a"), "!n", ValueTest::Present).is_some());
    assert!(both(list(&["1", "2"]), "n", above("2")).is_some());
    assert_eq!(both(above("5"), "n", below("5.1")), None);
    assert_eq!(both(list(&["1", "2"]), "!n", exact("1")), None);
    assert_eq!(both(exact("1"), "!m", ValueTest::Present), None);
}
