//! Mutated records and files.

use super::super::entry::{Form, LogPosition, Stamp};
use super::super::key::Secret;
use super::super::record::Header;
use super::*;
use crate::base::fuzzing;
use crate::base::size::MIB;

#[test]
fn records() {
    let secret = Secret([7; 16]);
    let position = LogPosition { segment: 3, offset: 32 };
    let header = Header {
        kind: Kind::Value,
        form: Form::Inline,
        encoding: Encoding::Plain,
        size: 7,
        last_used: Stamp(9),
        name_length: 4,
        payload_length: 7,
        payload_checksum: crc32fast::hash(b"content"),
    };
    let mut record = Vec::new();
    header.encode(b"name", &secret, position, &mut record);
    record.extend(b"content");
    fuzzing::bytes(&[&record], |bytes| {
        let Some(header) = Header::decode(bytes, &secret, position) else { return false };
        assert_eq!(header.key(bytes).name, b"name");
        if !header.has_intact_payload(bytes) {
            return false;
        }
        assert!(bytes.starts_with(&record));
        true
    });
}

/// Whichever file is damaged, the store opens, and gives each value as it was or not at all.
#[test]
fn files_of_a_store() {
    let mut fixture = Fixture::new(4 * MIB);
    let mut values = Vec::new();
    for (seed, length) in [0, 5, 300, 40, 40_000, 9].into_iter().enumerate() {
        let value = content(seed as u64, length);
        fixture.put(&seed.to_string(), &value).unwrap();
        values.push(value);
    }
    fixture.store.close().unwrap();
    let mut unlisted_paths = fixture.data_files();
    unlisted_paths.push(fixture.directory.path().join("recency"));
    let all_paths = [unlisted_paths.clone(), fixture.files("segments", "listing")].concat();
    let intact: HashMap<_, _> = all_paths.iter().map(|path| (path, fs::read(path).unwrap())).collect();

    let mut try_damage = |damaged: &PathBuf, present: &[PathBuf]| {
        fuzzing::run(30, &[&intact[damaged]], |bytes| {
            for path in [fixture.data_files(), fixture.files("segments", "listing")].concat() {
                fs::remove_file(path).unwrap();
            }
            for path in present {
                fs::write(path, &intact[path]).unwrap();
            }
            fs::write(damaged, bytes).unwrap();
            fixture.reopen();
            let mut has_all = true;
            for (name, value) in values.iter().enumerate() {
                match fixture.get(&name.to_string()) {
                    Some(found) => assert!(found == *value),
                    None => has_all = false,
                }
            }
            has_all
        });
    };
    for damaged in &all_paths {
        try_damage(damaged, &all_paths);
    }
    // Without its listing, a segment is read record by record.
    try_damage(&all_paths[0], &unlisted_paths);
}
