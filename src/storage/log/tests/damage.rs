//! What cannot be decoded is reported, and stops neither the log nor retention.

use super::*;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Note(String);

impl Stored for Note {
    const VERSION: u8 = 1;
}

impl Body for Note {
    const TOPIC: Topic = Topic::Queue;
}

#[track_caller]
fn assert_warns(store: &Store, expected: &str) {
    let warnings = store.warnings();
    assert!(warnings.len() == 1 && warnings[0].contains(expected), "{warnings:?}");
}

#[test]
fn a_body_that_cannot_be_decoded_counts_once_however_often_it_is_read() {
    let test = TestLog::new(options(ROOMY));
    let note = Note("whole".into());
    test.append("another topic", 10);
    test.store.append(Entry { body: vec![9, 0].into(), ..Entry::new(&note) });
    test.store.append(Entry { body: vec![1, 5].into(), ..Entry::new(&note) });
    test.store.append(Entry::new(&note)).wait().unwrap();
    for _ in 0..2 {
        let notes: Vec<Note> = test.store.log.records(0..4).filter_map(|record| record.unwrap().decode()).collect();
        assert_eq!(notes, [Note("whole".into())]);
    }
    assert_warns(&test.store, "could not use 2 events of the queue. The first was event 1: it has version 9");
}

#[test]
fn an_attachment_that_cannot_be_decoded_is_reported() {
    let test = TestLog::new(options(ROOMY));
    test.append("a", 10);
    let record = test.store.log.record(0).unwrap().unwrap();
    assert_eq!(test.store.log.decoded_attachment::<Note>(&record), None);
    assert_warns(&test.store, "the details of 1 event of the history");
}

#[test]
fn a_lost_payload_file_is_reported() {
    let test = TestLog::new(options(ROOMY));
    test.store.append(Entry::new(&Note("long".repeat(1000)))).wait().unwrap();
    std::fs::remove_dir_all(test.folder.path().join("payloads")).unwrap();
    assert_eq!(test.store.log.record(0).unwrap().unwrap().decode::<Note>(), None);
    assert_warns(&test.store, "1 event of the queue. The first was event 0: its file in log/payloads is missing");
}

#[test]
fn a_damaged_envelope_stops_neither_a_start_nor_a_backup_nor_retention() {
    let before = TestLog::new(options(ROOMY));
    for key in 0..3 {
        before.append(key, 10);
    }
    for sequence in [0_u64, 2] {
        before.store.log.records.insert(sequence.to_be_bytes(), &[9]).unwrap();
    }
    before.store.close().unwrap();
    let copy = before.copy();
    let checked = Checked::open(copy.path(), vec![Box::new(Counting)], &|_, _| {}).unwrap();
    assert_eq!([checked.events, checked.damaged], [3, 2]);

    let log = before.after_kill(Options { rebuild_indices: true, ..options(ROOMY) });
    log.append(3, 10);
    assert_eq!(log.counted_and_indexed(), (4, 4));
    assert_warns(&log.store, "2 events of unknown kind");
    assert_eq!(log.store.back_up(Vec::new(), &|_, _| {}).unwrap(), 2);
    log.clock.advance(91 * DAY);
    // The first round of retention looks as far as the record behind the first damaged one.
    log.store.settle().unwrap();
    assert_eq!(log.counted_and_indexed(), (4, 0));
    assert!(log.store.log.records.is_empty());
}

#[test]
fn a_damaged_row_under_a_view_is_reported_and_the_log_goes_on() {
    let test = TestLog::new(options(ROOMY));
    test.append("a", 10);
    test.store.settle().unwrap();
    test.store.log.damage_state(&COUNT.prefix());
    assert_eq!(test.append("b", 10), Appended::New);
    assert_eq!(test.append("c", 10), Appended::New);
    let warnings = test.store.warnings();
    assert!(warnings[0].contains("1 row of the table CostsByDay"), "{warnings:?}");
    assert!(warnings[1].contains("2 updates of its tables"), "{warnings:?}");
    test.store.close().unwrap();
    let copy = test.copy();
    assert!(matches!(Checked::open(copy.path(), vec![Box::new(Counting)], &|_, _| {}), Err(Error::Damaged(_))));
}
