//! Which entries go when the store is full, and which stay.

use super::*;
use crate::base::size::MIB;
use std::time::Duration;

const SMALL: usize = 10_000;
const LARGE: usize = 100_000;

/// Writes `bytes` of entries that nobody asks for again.
fn churn(fixture: &Fixture, label: &str, bytes: u64) {
    for index in 0..bytes / SMALL as u64 {
        fixture.put(&format!("{label}{index}"), &content(index, SMALL)).unwrap();
    }
}

#[test]
fn entries_in_use_outlive_many_rounds_of_the_log() {
    let fixture = Fixture::new(4 * MIB);
    for (name, length) in [("small", SMALL), ("large", LARGE), ("idle small", SMALL), ("idle large", LARGE)] {
        fixture.put(name, &content(1, length)).unwrap();
    }
    for round in 0..8 {
        churn(&fixture, &format!("{round}-"), 2 * MIB);
        assert_eq!(fixture.store.renew(key("small")), Some(SMALL as u64), "round {round}");
        assert_eq!(fixture.store.renew(key("large")), Some(LARGE as u64), "round {round}");
    }
    assert_eq!((fixture.get("small"), fixture.get("large")), (Some(content(1, SMALL)), Some(content(1, LARGE))));
    assert!(!fixture.has("idle small") && !fixture.has("idle large"));
    assert_eq!(fixture.files("large", "").len(), 1);
}

#[test]
fn when_all_was_used_the_least_recent_go_and_the_operator_is_told() {
    let fixture = Fixture::new(4 * MIB);
    churn(&fixture, "old", 3 * MIB);
    let names: Vec<_> = (0..300).rev().map(|index| format!("old{index}")).collect();
    for name in &names {
        assert!(fixture.get(name).is_some());
    }
    churn(&fixture, "new", 2 * MIB);
    assert!(names[250..].iter().all(|name| fixture.has(name)));
    assert!(names[..100].iter().filter(|name| fixture.has(name)).count() < 50);
    assert!(fixture.store.warnings()[0].contains("cache.max_size"));
}

#[test]
fn evicting_what_has_long_been_idle_is_no_cause_for_a_warning() {
    let fixture = Fixture::new(4 * MIB);
    churn(&fixture, "old", 3 * MIB);
    fixture.store.tick().unwrap();
    fixture.clock.advance(Duration::from_secs(4 * 3600));
    churn(&fixture, "new", 2 * MIB);
    let usage = fixture.store.usage();
    assert!(usage.evicted > 0 && usage.evicted_recent == 0, "{} of {}", usage.evicted_recent, usage.evicted);
}

#[test]
fn recency_survives_a_restart_and_a_kill() {
    for clean in [true, false] {
        let mut fixture = Fixture::new(4 * MIB);
        churn(&fixture, "old", 3 * MIB);
        fixture.get("old0").unwrap();
        if clean {
            fixture.restart();
        } else {
            fixture.clock.advance(Duration::from_secs(10));
            fixture.store.tick().unwrap();
            fixture.reopen();
        }
        churn(&fixture, "new", 2 * MIB);
        assert!(fixture.has("old0") && !fixture.has("old1"), "clean: {clean}");
    }
}

#[test]
fn overwriting_one_key_evicts_nothing_else() {
    let fixture = Fixture::new(2 * MIB);
    fixture.put("bystander", b"here").unwrap();
    for round in 0..600 {
        fixture.put("busy", &content(round, SMALL)).unwrap();
    }
    assert_eq!((fixture.get("bystander"), fixture.get("busy")), (Some(b"here".into()), Some(content(599, SMALL))));
}

#[test]
fn a_smaller_max_size_is_reached_in_the_background() {
    let mut fixture = Fixture::new(8 * MIB);
    churn(&fixture, "old", 6 * MIB);
    fixture.max_size = 2 * MIB;
    fixture.restart();
    assert!(fixture.has("old0"));
    for _ in 0..100 {
        fixture.store.trim().unwrap();
    }
    assert!(fixture.disk_use() <= 2 * MIB && fixture.has("old600") && !fixture.has("old0"));
}

#[test]
fn a_download_outlives_the_eviction_of_its_value_and_is_counted_until_it_ends() {
    let fixture = Fixture::new(2 * MIB);
    fixture.put("large", &content(1, 900_000)).unwrap();
    let value = fixture.store.get(fixture.store.secret.fingerprint(key("large")), Wait::Yes).unwrap().unwrap();
    churn(&fixture, "new", 4 * MIB);
    assert!(!fixture.has("large") && fixture.disk_use() <= 2 * MIB);
    let Content::Large(reader) = &value.content else { panic!("it is inline") };
    assert_eq!(fixture.store.read_large(reader, 70_000..900_000).unwrap(), content(1, 900_000)[70_000..]);
    drop(value);
    fixture.store.trim().unwrap();
    assert!(fixture.files("large", "").is_empty());
}

#[test]
fn uploads_that_together_exceed_the_cache_are_refused_and_leave_nothing() {
    let fixture = Fixture::new(2 * MIB);
    let mut drafts: Vec<_> = (0..3).map(|_| Draft::new(fixture.store.clone())).collect();
    let mut outcomes = Vec::new();
    for draft in &mut drafts {
        outcomes.push(draft.write(&[content(1, 900_000)]));
    }
    assert!(matches!(outcomes[..], [Ok(()), Ok(()), Err(Error::CacheFull(_))]), "{outcomes:?}");
    drop(drafts);
    fixture.put("after", &content(2, 900_000)).unwrap();
    fixture.store.trim().unwrap();
    assert_eq!(fixture.files("large", "").len(), 1);
}

#[test]
fn threads_that_write_read_and_evict_at_once_see_only_their_latest_values() {
    let mut fixture = Fixture::new(4 * MIB);
    let length = |round: u64| [300, SMALL, 50_000][round as usize % 3];
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let store = &fixture.store;
            scope.spawn(move || {
                for round in 0..500 {
                    put(store, &format!("own{thread}"), &content(round, length(round))).unwrap();
                    put(store, &format!("{thread}-{round}"), &content(round, SMALL)).unwrap();
                    if round % 10 == thread {
                        store.trim().unwrap();
                        store.sync().unwrap();
                    }
                    // A thread that is held up for long may find its value evicted, but never an older one.
                    let found = get(store, &format!("own{thread}"));
                    assert!(found.is_none_or(|data| data == content(round, length(round))));
                }
            });
        }
    });
    let own = |fixture: &Fixture| (0..4).map(|thread| fixture.get(&format!("own{thread}"))).collect::<Vec<_>>();
    let before = own(&fixture);
    assert!(before.iter().any(Option::is_some));
    fixture.reopen();
    assert_eq!(own(&fixture), before);
}
