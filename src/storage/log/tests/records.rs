//! Appending, replay and retention.

use super::*;
use crate::storage::log::payloads::Part;
use crate::storage::log::record::{Envelope, ExpiringKey, Mark};

#[test]
fn the_logs_own_types_keep_their_bytes() {
    let end = Mark { sequence: 1, bytes: 2, counted: 3 };
    assert_stored_as(&end, "01 010203");
    assert_stored_as(&ExpiringKey { sequence: 1, time_ms: 2, key: "k".into() }, "01 01 02 016b");
    let envelope = Envelope {
        topic: Topic::BuildEvents,
        time_ms: 9,
        key: Some("k".into()),
        is_counted: true,
        end,
        body: Part::Inline("b".into()),
        attachment: Part::External { file: 4, offset: 5, length: 6, checksum: 7 },
    };
    assert_stored_as(&envelope, "01 03 09 01016b 01 010203 000162 0104050607");
}

#[test]
fn parts_of_any_size_come_back_and_sled_gets_no_large_value() {
    let before = TestLog::new(options(ROOMY));
    let lengths = [0, 256, 257, 2048, 2049, 5 << 20];
    for length in lengths {
        assert_eq!(before.append(length, length), Appended::New);
    }
    let after = before.after_kill(options(ROOMY));
    let log = &after.store.log;
    for length in lengths {
        let record = log.record_with_key(&length.to_string()).unwrap().unwrap();
        assert!(log.attachment(&record).unwrap().unwrap() == vec![2; length]);
        assert!(record.body.unwrap() == vec![1; length]);
    }
    assert!(log.records.iter().values().all(|value| value.unwrap().len() < 4096));
}

#[test]
fn deferred_state_is_replayed_after_a_kill_and_counted_once_in_a_rebuild() {
    let before = TestLog::new(options(ROOMY));
    for key in 0..5 {
        before.append(key, 10);
    }
    before.store.settle().unwrap();
    for key in 3..9 {
        before.append(key, 10);
    }
    for rebuild_indices in [false, true] {
        let after = before.after_kill(Options { rebuild_indices, ..options(ROOMY) });
        assert_eq!(after.append(8, 10), Appended::Duplicate);
        assert_eq!(after.counted_and_indexed(), (9, 9));
    }
}

#[test]
fn age_removes_records_keys_and_payloads_but_not_state() {
    let log = TestLog::new(options(ROOMY));
    log.append("old", 5000);
    log.clock.advance(90 * DAY);
    assert_eq!(log.counted_and_indexed(), (1, 1));
    log.clock.advance(DAY);
    assert_eq!(log.counted_and_indexed(), (1, 0));
    assert_eq!(std::fs::read_dir(log.folder.path().join("payloads")).unwrap().count(), 0);
    log.store.close().unwrap();

    let log = log.after_kill(Options { rebuild_indices: true, ..options(ROOMY) });
    assert_eq!(log.append("old", 5000), Appended::New);
    assert_eq!(log.counted_and_indexed(), (2, 1));
    assert_eq!(log.store.log.bounds().head.sequence, 2);
}

#[test]
fn a_key_outlives_its_record_by_a_day() {
    let log = TestLog::new(options(Retention { max_counted: 2, ..ROOMY }));
    for key in ["a", "b", "c"] {
        log.append(key, 10);
    }
    assert_eq!(log.counted_and_indexed(), (3, 2));
    assert_eq!(log.append("a", 10), Appended::Duplicate);
    log.clock.advance(2 * DAY);
    log.store.settle().unwrap();
    assert_eq!(log.append("a", 10), Appended::New);
}

#[test]
fn a_follower_holds_back_every_limit_but_that_on_size() {
    let retention = Retention { max_counted: 1, max_size: 100_000, ..ROOMY };
    let log = TestLog::new(Options { followers: vec!["far".into()], ..options(retention) });
    let follower = &log.store.log.followers[0];
    for key in 0..6 {
        log.append(key, 10);
    }
    follower.cursor.store(2, Relaxed);
    assert_eq!(log.counted_and_indexed(), (6, 4));
    assert_eq!(log.store.log.backlog(follower).unwrap(), 4);
    log.append("large", 47_000);
    assert_eq!(log.counted_and_indexed(), (7, 1));
    assert_eq!(follower.lost.load(Relaxed), 4);
}

#[test]
fn a_leap_of_the_clock_removes_nothing_until_it_has_lasted_a_day() {
    let log = TestLog::new(options(ROOMY));
    let start = log.clock.clock().now();
    log.append("a", 10);
    for (time, warnings) in [(start + 3650 * DAY, 1), (start, 0), (DAY, 1), (start, 0), (start + 3650 * DAY, 1)] {
        log.clock.set(time);
        assert_eq!(log.counted_and_indexed(), (1, 1));
        assert_eq!(log.store.warnings().len(), warnings);
    }
    log.clock.advance(DAY / 2);
    log.store.settle().unwrap();
    log.store.close().unwrap();

    let log = log.after_kill(options(ROOMY));
    assert_eq!(log.counted_and_indexed(), (1, 1));
    assert!(log.store.warnings()[0].contains("within 12 h"));
    log.clock.advance(DAY / 2);
    assert_eq!(log.counted_and_indexed(), (1, 0));
    assert!(log.store.warnings().is_empty());
}

#[test]
fn a_record_from_the_future_goes_with_the_one_after_it() {
    let log = TestLog::new(options(ROOMY));
    let start = log.clock.clock().now();
    for (key, time) in [("future", start + 3650 * DAY), ("present", start)] {
        log.clock.set(time);
        log.append(key, 10);
    }
    log.clock.advance(90 * DAY);
    assert_eq!(log.counted_and_indexed(), (2, 2));
    log.clock.advance(DAY);
    assert_eq!(log.counted_and_indexed(), (2, 0));
}
