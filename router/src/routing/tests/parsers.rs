use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

fn cookies(field: &str) -> Vec<(&str, &str)> {
    let text = |bytes| std::str::from_utf8(bytes).unwrap();
    cookie::pairs(field.as_bytes()).map(|(name, value)| (text(name), text(value))).collect()
}

fn parameter(target: &str, name: &str) -> Option<Vec<u8>> {
    view(&get(target, &[])).query(name).map(<[u8]>::to_vec)
}

#[test]
fn cookies_split_at_semicolons_and_lose_their_blanks() {
    assert_eq!(cookies("a=1;b=2; \tc=3 4 ;;"), [("a", "1"), ("b", "2"), ("c", "3 4")]);
    assert_eq!(cookies("a=1, b=2"), [("a", "1, b=2")]);
}

#[test]
fn a_cookie_splits_at_its_first_equals_sign() {
    assert_eq!(cookies("x=beta=1; y=; z=="), [("x", "beta=1"), ("y", ""), ("z", "=")]);
}

#[test]
fn a_cookie_loses_one_pair_of_quotes_and_is_not_decoded() {
    assert_eq!(
        cookies(r#"a="1"; b=""2""; c="; d="3; e=%41"#),
        [("a", "1"), ("b", r#""2""#), ("c", "\""), ("d", "\"3"), ("e", "%41")]
    );
}

#[test]
fn a_piece_without_equals_is_no_cookie_and_hides_none() {
    assert_eq!(cookies("beta; beta=1"), [("beta", "1")]);
}

#[test]
fn cookies_are_parsed_as_bytes() {
    let head = with_cookie_bytes(b"city=Z\xfcrich; beta=1");
    assert_eq!(view(&head).cookie("city"), Some(&b"Z\xfcrich"[..]));
    assert_eq!(view(&head).cookie("beta"), Some(&b"1"[..]));
}

#[test]
fn the_first_cookie_of_a_name_counts_across_every_field() {
    let head = get("/", &["cookie: a=1", "cookie: b=2; a=3"]);
    assert_eq!([view(&head).cookie("a"), view(&head).cookie("b")], [Some(&b"1"[..]), Some(b"2")]);
    assert_eq!(view(&head).cookies_named("a").collect::<Vec<_>>(), [b"1", b"3"]);
}

#[test]
fn a_query_splits_at_ampersands_only() {
    assert_eq!(parameter("/?a=1;b=2&&c=x=y", "a").unwrap(), b"1;b=2");
    assert_eq!(parameter("/?a=1;b=2&&c=x=y", "c").unwrap(), b"x=y");
    assert_eq!(parameter("/?a=1%26b=2", "b"), None);
}

#[test]
fn query_names_and_values_are_decoded_once_and_plus_is_a_space() {
    assert_eq!(parameter("/?%61+b=c+%2B%2541%ff", "a b").unwrap(), b"c +%41\xff");
}

#[test]
fn a_broken_escape_in_a_query_stays_as_typed() {
    assert_eq!(parameter("/?a=%zz%4%+1%", "a").unwrap(), b"%zz%4% 1%");
}

#[test]
fn the_first_parameter_of_a_name_counts() {
    assert_eq!(parameter("/?%61=1&a=2", "a").unwrap(), b"1");
    assert_eq!(parameter("/?a&a=2", "a").unwrap(), b"");
}

#[test]
fn the_host_loses_its_case_its_port_and_its_final_dot() {
    for (field, host) in [("Shop.Example.:8080", "shop.example"), ("[::1]:80", "[::1]"), ("[::1]", "[::1]"), ("", "")] {
        assert_eq!(view(&get("/", &[&format!("host: {field}")])).host(), host);
    }
}

/// Any bytes, with those that the parsers treat specially made common.
fn bytes() -> impl Strategy<Value = Vec<u8>> {
    vec(prop_oneof![3 => proptest::sample::select(&b";=\" \t&%+2fFa"[..]), 1 => any::<u8>()], 0..40)
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn no_bytes_before_a_cookie_hide_or_change_it(before in bytes(), after in bytes()) {
        let field = [&before[..], b";beta=1;", &after].concat();
        let mut expected: Vec<_> = cookie::pairs(&before).collect();
        expected.push((b"beta", b"1"));
        expected.extend(cookie::pairs(&after));
        prop_assert_eq!(cookie::pairs(&field).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn every_piece_with_an_equals_sign_is_one_cookie(field in bytes()) {
        let pieces: Vec<_> = field.split(|&byte| byte == b';').filter(|piece| piece.contains(&b'=')).collect();
        prop_assert_eq!(cookie::pairs(&field).count(), pieces.len());
        for ((name, value), piece) in cookie::pairs(&field).zip(pieces) {
            let spellings = [[name, b"=", value].concat(), [name, b"=\"", value, b"\""].concat()];
            prop_assert!(!name.contains(&b'=') && spellings.contains(&piece.trim_ascii().to_vec()));
        }
    }

    #[test]
    fn query_decoding_agrees_with_the_percent_encoding_crate(text in bytes()) {
        let text = String::from_utf8_lossy(&text);
        let expected: Vec<_> = percent_encoding::percent_decode_str(&text.replace('+', " ")).collect();
        prop_assert_eq!(&*query::decode(&text), &expected[..]);
    }

    #[test]
    fn numbers_compare_as_integers_do(left in -3000..3000i32, right in -3000..3000i32, zeros in 0..3usize) {
        let hundredths = |n: i32, pad: &str| {
            format!("{}{pad}{}.{:02}{pad}", if n < 0 { "-" } else { "" }, n.abs() / 100, n.abs() % 100)
        };
        let bound = Number::parse(&hundredths(right, "")).unwrap();
        prop_assert_eq!(bound.compare(hundredths(left, &"0".repeat(zeros)).as_bytes()), Some(left.cmp(&right)));
    }
}
