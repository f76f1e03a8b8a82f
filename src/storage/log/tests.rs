//! The store under a view that counts, with a clock that the tests move.

use super::*;
use crate::base::clock::ManualClock;
use crate::base::time::DAY;
use bytes::Bytes;
use std::sync::atomic::Ordering::Relaxed;

/// Indexes each record, and keeps a count of them as state.
struct Counting;

impl View for Counting {
    fn apply(&self, record: &Record, tables: &mut Writer) -> Result<(), Error> {
        let (count, next): (u64, u64) = tables.get(Table::State, b"count")?.unwrap_or_default();
        if record.sequence >= next {
            tables.defer(Table::State, b"count".into(), &(count + 1, record.sequence + 1));
        }
        tables.put(Table::Index, &record.sequence.to_be_bytes(), &())
    }

    fn forget(&self, records: &[Record], tables: &mut Writer) -> Result<(), Error> {
        records.iter().try_for_each(|record| tables.remove(Table::Index, &record.sequence.to_be_bytes()))
    }

    fn upkeep(&self, _: Duration, _: &mut Writer) -> Result<(), Error> {
        Ok(())
    }
}

const ROOMY: Retention =
    Retention { max_age: Duration::from_secs(90 * 86_400), max_counted: 1 << 40, max_size: 1 << 40 };

fn open(folder: &Path, retention: Retention, followers: &[&str], rebuild_indices: bool, clock: &ManualClock) -> Store {
    let options =
        Options { retention, followers: followers.iter().map(|&name| name.into()).collect(), rebuild_indices };
    Store::open(folder, options, vec![Box::new(Counting)], Box::new(|| false), clock.clock()).unwrap()
}

impl Store {
    pub fn for_test(folder: &Path, views: Vec<Box<dyn View>>, clock: &ManualClock) -> Self {
        let options = Options { retention: ROOMY, followers: Vec::new(), rebuild_indices: false };
        Self::open(folder, options, views, Box::new(|| false), clock.clock()).unwrap()
    }
}

/// Opens what kill -9 would leave now. It is a copy, since sled lets go of its lock only some time after a drop.
fn after_kill(folder: &Path, rebuild_indices: bool, clock: &ManualClock) -> (Store, tempfile::TempDir) {
    let copy = tempfile::tempdir().unwrap();
    assert!(
        std::process::Command::new("cp").arg("-r").arg(folder.join(".")).arg(copy.path()).status().unwrap().success()
    );
    (open(copy.path(), ROOMY, &[], rebuild_indices, clock), copy)
}

fn append(store: &Store, key: &str, length: usize) -> Appended {
    let (body, attachment) = (Bytes::from(vec![1; length]), Bytes::from(vec![2; length]));
    store
        .append(Entry { topic: Topic::History, key: Some(key.into()), body, attachment, is_counted: true })
        .wait()
        .unwrap()
}

/// The count in the state table, and the keys in the index.
fn tables(store: &Store) -> (u64, usize) {
    store.settle().unwrap();
    let (_, count) = store.log.scan(Table::State, b"count", b"").next().unwrap().unwrap();
    (decode::<(u64, u64)>(count.as_ref()).unwrap().0, store.log.scan(Table::Index, b"", b"").count())
}

#[test]
fn parts_of_any_size_come_back_and_sled_gets_no_large_value() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
    let store = open(folder.path(), ROOMY, &[], false, &clock);
    let lengths = [0, 256, 257, 2048, 2049, 5 << 20];
    lengths.iter().for_each(|length| assert_eq!(append(&store, &length.to_string(), *length), Appended::New));
    let (store, _copy) = after_kill(folder.path(), false, &clock);
    for length in lengths {
        let record = store.log.record_with_key(&length.to_string()).unwrap().unwrap();
        assert!(record.body == vec![1; length] && store.log.attachment(&record).unwrap().unwrap() == vec![2; length]);
    }
    assert!(store.log.records.iter().values().all(|value| value.unwrap().len() < 4096));
}

#[test]
fn deferred_state_is_replayed_after_a_kill_and_counted_once_in_a_rebuild() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
    let store = open(folder.path(), ROOMY, &[], false, &clock);
    (0..5).for_each(|key| _ = append(&store, &key.to_string(), 10));
    store.settle().unwrap();
    (3..9).for_each(|key| _ = append(&store, &key.to_string(), 10));
    for rebuild_indices in [false, true] {
        let (store, _copy) = after_kill(folder.path(), rebuild_indices, &clock);
        assert_eq!(append(&store, "8", 10), Appended::Duplicate);
        assert_eq!(tables(&store), (9, 9));
    }
}

#[test]
fn age_removes_records_keys_and_payloads_but_not_state() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
    let store = open(folder.path(), ROOMY, &[], false, &clock);
    append(&store, "old", 5000);
    clock.advance(90 * DAY);
    assert_eq!(tables(&store), (1, 1));
    clock.advance(DAY);
    assert_eq!(tables(&store), (1, 0));
    assert_eq!(std::fs::read_dir(folder.path().join("payloads")).unwrap().count(), 0);
    store.close().unwrap();

    let (store, _copy) = after_kill(folder.path(), true, &clock);
    assert_eq!(append(&store, "old", 5000), Appended::New);
    assert_eq!((tables(&store), store.log.bounds().head.sequence), ((2, 1), 2));
}

#[test]
fn a_key_outlives_its_record_by_a_day() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
    let store = open(folder.path(), Retention { max_counted: 2, ..ROOMY }, &[], false, &clock);
    ["a", "b", "c"].into_iter().for_each(|key| _ = append(&store, key, 10));
    assert_eq!(tables(&store), (3, 2));
    assert_eq!(append(&store, "a", 10), Appended::Duplicate);
    clock.advance(2 * DAY);
    store.settle().unwrap();
    assert_eq!(append(&store, "a", 10), Appended::New);
}

#[test]
fn a_follower_holds_back_every_limit_but_that_on_size() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
    let store = open(folder.path(), Retention { max_counted: 1, max_size: 100_000, ..ROOMY }, &["far"], false, &clock);
    let follower = &store.log.followers[0];
    (0..6).for_each(|key| _ = append(&store, &key.to_string(), 10));
    follower.cursor.store(2, Relaxed);
    assert_eq!((tables(&store), store.log.backlog(follower).unwrap()), ((6, 4), 4));
    append(&store, "large", 47_000);
    assert_eq!((tables(&store), follower.lost.load(Relaxed)), ((7, 1), 4));
}

#[test]
fn a_leap_of_the_clock_removes_nothing_until_it_has_lasted_a_day() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
    let (store, start) = (open(folder.path(), ROOMY, &[], false, &clock), clock.clock().now());
    append(&store, "a", 10);
    for (time, warnings) in [(start + 3650 * DAY, 1), (start, 0), (DAY, 1), (start, 0), (start + 3650 * DAY, 1)] {
        clock.set(time);
        assert_eq!((tables(&store), store.warnings().len()), ((1, 1), warnings));
    }
    clock.advance(DAY / 2);
    store.settle().unwrap();
    store.close().unwrap();

    let (store, _copy) = after_kill(folder.path(), false, &clock);
    assert_eq!(tables(&store), (1, 1));
    assert!(store.warnings()[0].contains("within 12 h"));
    clock.advance(DAY / 2);
    assert_eq!((tables(&store), store.warnings().len()), ((1, 0), 0));
}

#[test]
fn a_record_from_the_future_goes_with_the_one_after_it() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
    let (store, start) = (open(folder.path(), ROOMY, &[], false, &clock), clock.clock().now());
    for (key, time) in [("future", start + 3650 * DAY), ("present", start)] {
        clock.set(time);
        append(&store, key, 10);
    }
    clock.advance(90 * DAY);
    assert_eq!(tables(&store), (2, 2));
    clock.advance(DAY);
    assert_eq!(tables(&store), (2, 0));
}

mod fuzz {
    use super::*;
    use crate::base::fuzzing;

    /// The first line, and the items without their compression.
    fn backup() -> (Vec<u8>, Vec<u8>) {
        let (folder, clock, mut backup) = (tempfile::tempdir().unwrap(), ManualClock::new(), Vec::new());
        let store = open(folder.path(), Retention { max_counted: 2, ..ROOMY }, &["far"], false, &clock);
        [1, 300, 20].into_iter().for_each(|length| _ = append(&store, &length.to_string(), length));
        store.log.followers[0].cursor.store(1, Relaxed);
        store.settle().unwrap();
        store.back_up(&mut backup, &|_, _| {}).unwrap();
        let items = backup.split_off(backup.iter().position(|&byte| byte == b'\n').unwrap() + 1);
        (backup, items)
    }

    fn restores(backup: &[u8]) -> bool {
        let folder = tempfile::tempdir().unwrap();
        let restored = Store::restore(folder.path(), backup);
        restored.and_then(|it| it.finish(vec![Box::new(Counting)], &|_, _| {})).is_ok()
    }

    #[test]
    fn damaged_backups() {
        let (line, items) = backup();
        let plain = zstd::decode_all(&items[..]).unwrap();
        fuzzing::run(30, &[[&line[..], &items].concat()], |backup| {
            let items = backup.splitn(2, |&byte| byte == b'\n').last().unwrap();
            restores(backup).then(|| assert_eq!(zstd::decode_all(items).unwrap(), plain)).is_some()
        });
    }

    /// Items are taken before the checksum at the end is known.
    #[test]
    fn items_of_backups() {
        let (line, items) = backup();
        fuzzing::run(30, &[zstd::decode_all(&items[..]).unwrap()], |items| {
            restores(&[&line[..], &zstd::bulk::compress(items, 1).unwrap()].concat())
        });
    }
}
