//! Torn writes, damaged files and a full disk.

use super::*;
use crate::base::size::MIB;
use std::time::Duration;

#[test]
fn a_tail_torn_at_any_byte_loses_only_the_last_record() {
    let mut fixture = Fixture::new(4 * MIB);
    fixture.put("first", b"kept").unwrap();
    let segment = fixture.data_files().remove(0);
    let start = segment.metadata().unwrap().len() as usize;
    fixture.put("second", b"torn").unwrap();
    let whole = fs::read(&segment).unwrap();
    for length in start..whole.len() {
        fs::write(&segment, &whole[..length]).unwrap();
        fixture.reopen();
        assert_eq!((fixture.get("first"), fixture.has("second")), (Some(b"kept".into()), false), "cut at {length}");
    }
}

#[test]
fn a_flipped_byte_anywhere_in_a_record_loses_that_record_alone_and_for_good() {
    for listed in [false, true] {
        for offset in 0..35 {
            let mut fixture = Fixture::new(4 * MIB);
            fixture.put("one", b"1111").unwrap();
            let segment = fixture.data_files().remove(0);
            let start = segment.metadata().unwrap().len();
            fixture.put("two", b"2222").unwrap();
            fixture.put("six", b"6666").unwrap();
            if listed {
                fixture.store.close().unwrap();
            }
            flip_byte(&segment, start + offset);
            fixture.reopen();
            let found = ["one", "two", "six"].map(|name| fixture.get(name));
            assert_eq!(found, [Some(b"1111".into()), None, Some(b"6666".into())], "byte {offset}");
            fixture.restart();
            assert!(fixture.has("six") && !fixture.has("two"), "byte {offset}");
        }
    }
}

#[test]
fn stored_content_that_looks_like_records_is_not_taken_for_them() {
    let mut fixture = Fixture::new(4 * MIB);
    fixture.put("ghost", b"old").unwrap();
    let segment = fixture.data_files().remove(0);
    let copy_of_the_log = fs::read(&segment).unwrap();
    remove(&fixture.store, "ghost");
    let start = segment.metadata().unwrap().len();
    fixture.put("carrier", &copy_of_the_log).unwrap();
    flip_byte(&segment, start);
    fixture.reopen();
    assert!(!fixture.has("ghost"));
}

#[test]
fn damaged_or_missing_bookkeeping_loses_no_entry() {
    let mut fixture = Fixture::new(4 * MIB);
    for index in 0..30 {
        fixture.put(&index.to_string(), &content(index, 2000 * index as usize)).unwrap();
    }
    fixture.store.close().unwrap();
    let listings = fixture.files("segments", "listing");
    flip_byte(&listings[0], 20);
    fs::remove_file(&listings[1]).unwrap();
    truncate(&listings[2], 2);
    flip_byte(&fixture.data_files()[0], 15);
    flip_byte(&fixture.directory.path().join("recency"), 100);
    fixture.reopen();
    for index in 0..30 {
        assert_eq!(fixture.get(&index.to_string()), Some(content(index, 2000 * index as usize)));
    }
}

#[test]
fn a_large_file_that_never_reached_the_disk_is_not_reported_present() {
    let mut fixture = Fixture::new(4 * MIB);
    fixture.put("large", &content(1, 300_000)).unwrap();
    flip_byte(&fixture.files("large", "")[0], 200_000);
    fixture.reopen();
    assert!(!fixture.has("large"));
    fixture.store.trim().unwrap();
    assert!(fixture.files("large", "").is_empty());
}

#[test]
fn a_write_that_fails_half_way_loses_nothing_and_later_ones_work() {
    for length in [5_000, 300_000] {
        let mut fixture = Fixture::new(4 * MIB);
        fixture.put("before", b"kept").unwrap();
        *fixture.disk.writable.lock() = 2_000;
        assert!(matches!(fixture.put("failed", &content(1, length)), Err(Error::DiskFull(_))));
        *fixture.disk.writable.lock() = u64::MAX;
        fixture.put("after", b"too").unwrap();
        for _ in 0..2 {
            let found = ["before", "failed", "after"].map(|name| fixture.get(name));
            assert_eq!(found, [Some(b"kept".into()), None, Some(b"too".into())]);
            fixture.reopen();
        }
    }
}

#[test]
fn a_full_disk_refuses_writes_and_gives_up_only_what_has_long_been_idle() {
    let fixture = Fixture::new(64 * MIB);
    for index in 0..100 {
        fixture.put(&index.to_string(), &content(index, 20_000)).unwrap();
    }
    fixture.store.tick().unwrap();
    *fixture.disk.free.lock() = GIB / 4 * 3;
    for _ in 0..10 {
        fixture.store.trim().unwrap();
    }
    assert!(matches!(fixture.put("new", b"refused"), Err(Error::DiskFull(_))));
    assert_eq!(fixture.store.usage().entries, 100);
    assert!(fixture.store.warnings()[0].contains("the disk is full"));

    fixture.clock.advance(Duration::from_secs(4 * 3600));
    fixture.get("7").unwrap();
    for _ in 0..10 {
        fixture.store.trim().unwrap();
    }
    assert!(fixture.has("7") && fixture.store.usage().entries == 1);

    *fixture.disk.free.lock() = 50 * GIB;
    fixture.put("new", b"taken").unwrap();
    fixture.store.trim().unwrap();
    assert_eq!(fixture.store.warnings(), [""; 0]);
}
