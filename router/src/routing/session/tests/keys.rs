//! Rotating and retiring keys, and the file that holds them.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use jiff::Timestamp;

use super::*;
use crate::config::key_file::{KEY_FILE, load_keys, load_or_create_keys, update_keys};

fn now(world: &World) -> Timestamp {
    Timestamp::from_millisecond(world.caller.now_ms as i64).unwrap()
}

fn node(keys: &KeySet) -> World {
    World { sessions: Sessions::new(keys.clone(), None), ..World::with(cookie(Mode::Insert)) }
}

#[test]
fn nodes_with_different_generations_of_the_set_honour_each_others_tokens() {
    let mut keys = KeySet::generate();
    let mut behind = node(&keys);
    let oldest = behind.get(&[]);
    keys.rotate(now(&behind), 10 * MINUTE).unwrap();
    let mut ahead = node(&keys);

    ahead.wait(9 * MINUTE);
    let during = ahead.get(&[]);
    behind.get(&[&during.cookie()]).assert_stays_on(&during.pod);

    ahead.wait(MINUTE);
    let after = ahead.get(&[]);
    assert_eq!(behind.get(&[&after.cookie()]).outcome, SessionOutcome::Rejected(Rejection::UnknownKey));
    behind.sessions.set_keys(keys);
    // Its clock still says that the new key has not started.
    behind.wait(9 * MINUTE);
    for first in [oldest, during, after] {
        behind.get(&[&first.cookie()]).assert_stays_on(&first.pod);
        ahead.get(&[&first.cookie()]).assert_stays_on(&first.pod);
    }
}

#[test]
fn a_session_in_use_outlives_its_key_and_an_unused_one_ends_with_it() {
    let mut keys = KeySet::generate();
    let mut world = node(&keys);
    let first = world.get(&[]);
    keys.rotate(now(&world), 10 * MINUTE).unwrap();
    keys.retire(now(&world), HOUR).unwrap();
    world.sessions.set_keys(keys.clone());
    world.get(&[&first.cookie()]).assert_stays_on(&first.pod);

    world.wait(69 * MINUTE);
    let renewed = world.get(&[&first.cookie()]);
    world.wait(MINUTE);
    world.get(&[&renewed.cookie()]).assert_stays_on(&first.pod);
    assert_eq!(world.get(&[&first.cookie()]).outcome, SessionOutcome::Rejected(Rejection::UnknownKey));

    keys.rotate(now(&world), HOUR).unwrap();
    assert_eq!(
        keys.describe(now(&world)),
        ["key 2: seals and opens", "key 3: opens, and seals from 2030-01-01T02:10:00Z"]
    );
}

#[test]
fn a_token_that_was_opened_stops_counting_as_soon_as_its_key_is_replaced() {
    let world = node(&KeySet::generate());
    let first = world.get(&[]);
    world.get(&[&first.cookie()]).assert_stays_on(&first.pod);
    world.sessions.set_keys(KeySet::generate());
    assert_eq!(world.get(&[&first.cookie()]).outcome, SessionOutcome::Rejected(Rejection::Forged));
}

#[test]
fn a_leaked_key_can_be_ended_at_once_even_while_another_rotation_is_pending() {
    let mut keys = KeySet::generate();
    let now = now(&node(&keys));
    keys.rotate(now, HOUR).unwrap();
    keys.rotate(now, Duration::ZERO).unwrap();
    keys.retire(now, Duration::ZERO).unwrap();
    assert_eq!(keys.describe(now), ["key 3: seals and opens"]);
}

#[test]
fn the_only_key_cannot_be_retired() {
    assert_eq!(KeySet::generate().retire(Timestamp::now(), HOUR), Err(KeyError::NothingToRetire));
}

#[test]
fn a_bad_key_set_is_refused_with_its_line_and_without_its_secret() {
    let secret = "c2VjcmV0c2VjcmV0c2VjcmV0c2VjcmV0c2VjcmV0c2U=";
    let key = format!("id=1 from=2030-01-01T00:00:00Z secret={secret}");
    let set = |lines: &str| format!("nodeway-session-keys 1\n{lines}\n");
    for (text, expected) in [
        (String::new(), "not a session key set"),
        (key.clone(), "not a session key set"),
        (format!("nodeway-session-keys 2\n{key}"), "upgrade nodeway"),
        (set(""), "no key"),
        (set(&format!("{key} until=2031-01-01T00:00:00Z")), "no key"),
        (set(&format!("{key}\n\n{key}")), "line 4: an earlier key has the same id"),
        (set(&format!("{key} id=2")), "line 2: a key should read"),
        (set(secret), "line 2: a key should read"),
        (set(&key[..key.len() - 4]), "line 2: the secret should be 32 bytes"),
        (set(&key.replace("id=1", "id=65536")), "line 2: the id"),
        (set(&key.replace("T00:00:00Z", "")), "line 2: a time"),
    ] {
        let error = KeySet::parse(text.as_bytes()).unwrap_err().to_string();
        assert!(error.contains(expected) && !error.contains("c2Vj"), "{error}");
    }
    let saved_on_windows = format!("\u{feff}# ours\n{}", set(&key)).replace('\n', "\r\n");
    let keys = KeySet::parse(saved_on_windows.as_bytes()).unwrap();
    assert_eq!(keys.to_text(), set(&key));
    assert_eq!(format!("{keys:?}"), "KeySet { keys: [Key { id: 1, from: 2030-01-01T00:00:00Z, until: None, .. }] }");
}

#[test]
fn routers_that_start_together_make_one_private_file() {
    let root = tempfile::tempdir().unwrap();
    let dir = root.path().join("not/yet");
    let sets = std::thread::scope(|scope| {
        [(); 8].map(|()| scope.spawn(|| load_or_create_keys(&dir).unwrap())).map(|router| router.join().unwrap())
    });
    assert!(sets.iter().all(|keys| *keys == load_keys(&dir).unwrap()));
    assert_eq!(fs::metadata(dir.join(KEY_FILE)).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
}

#[test]
fn rotations_that_race_all_count_and_keep_the_files_mode() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join(KEY_FILE);
    load_or_create_keys(dir.path()).unwrap();
    fs::set_permissions(&file, fs::Permissions::from_mode(0o640)).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| update_keys(dir.path(), |keys| keys.rotate(Timestamp::now(), HOUR)).unwrap());
        }
    });
    assert_eq!(load_keys(dir.path()).unwrap().describe(Timestamp::now()).len(), 9);
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn a_damaged_file_is_named_and_never_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join(KEY_FILE);
    fs::write(&file, "damaged").unwrap();
    assert!(load_or_create_keys(dir.path()).unwrap_err().to_string().starts_with(file.to_str().unwrap()));
    assert_eq!(fs::read(&file).unwrap(), b"damaged");
}
