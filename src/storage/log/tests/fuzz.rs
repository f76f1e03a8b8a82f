//! Restoring from mutated backups.

use super::*;
use crate::base::fuzzing;

struct Backup {
    first_line: Vec<u8>,
    compressed_items: Vec<u8>,
}

fn backup() -> Backup {
    let log = TestLog::new(Options { followers: vec!["far".into()], ..options(Retention { max_counted: 2, ..ROOMY }) });
    for length in [1, 300, 20] {
        log.append(length, length);
    }
    log.store.log.followers[0].cursor.store(1, Relaxed);
    log.store.settle().unwrap();
    let mut bytes = Vec::new();
    log.store.back_up(&mut bytes, &|_, _| {}).unwrap();
    let compressed_items = bytes.split_off(bytes.iter().position(|&byte| byte == b'\n').unwrap() + 1);
    Backup { first_line: bytes, compressed_items }
}

fn restores(backup: &[u8]) -> bool {
    let folder = tempfile::tempdir().unwrap();
    let restored = Store::restore(folder.path(), backup);
    restored.and_then(|restored| restored.finish(vec![Box::new(Counting)], &|_, _| {})).is_ok()
}

#[test]
fn damaged_backups() {
    let Backup { first_line, compressed_items } = backup();
    let items = zstd::decode_all(&compressed_items[..]).unwrap();
    fuzzing::run(30, &[[first_line, compressed_items].concat()], |mutated| {
        let is_restored = restores(mutated);
        if is_restored {
            let mutated_items = mutated.splitn(2, |&byte| byte == b'\n').last().unwrap();
            assert_eq!(zstd::decode_all(mutated_items).unwrap(), items);
        }
        is_restored
    });
}

/// Items are taken before the checksum at the end is known.
#[test]
fn items_of_backups() {
    let Backup { first_line, compressed_items } = backup();
    fuzzing::run(30, &[zstd::decode_all(&compressed_items[..]).unwrap()], |items| {
        restores(&[&first_line[..], &zstd::bulk::compress(items, 1).unwrap()].concat())
    });
}
