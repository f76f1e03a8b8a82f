use super::super::entry::{Place, Stamp};
use super::super::key::Secret;
use super::super::record::{Form, Header};
use super::*;
use crate::base::fuzzing;
use crate::base::size::MIB;

#[test]
fn records() {
    let (secret, place, mut record) = (Secret([7; 16]), Place { segment: 3, offset: 32 }, Vec::new());
    let header = Header {
        kind: Kind::Value,
        form: Form::Inline,
        encoding: Encoding::Plain,
        size: 7,
        used: Stamp(9),
        name_length: 4,
        payload_length: 7,
        payload_checksum: crc32fast::hash(b"content"),
    };
    header.encode(b"name", &secret, place, &mut record);
    record.extend(b"content");
    fuzzing::bytes(&[&record], |bytes| {
        let Some(header) = Header::decode(bytes, &secret, place) else { return false };
        assert_eq!(header.key(bytes).name, b"name");
        header.payload(bytes).map(|_| assert!(bytes.starts_with(&record))).is_some()
    });
}

/// Whichever file is damaged, the store opens, and gives each value as it was or not at all.
#[test]
fn files_of_a_store() {
    let mut fixture = Fixture::new(4 * MIB);
    let values: Vec<_> =
        [0, 5, 300, 40, 40_000, 9].into_iter().zip(0..).map(|(length, seed)| content(seed, length)).collect();
    values.iter().enumerate().for_each(|(name, value)| fixture.put(&name.to_string(), value).unwrap());
    fixture.store.close().unwrap();
    let (listings, recency) = (fixture.files("segments", "listing"), fixture.folder.path().join("recency"));
    let paths = [fixture.data_files(), listings.clone(), vec![recency]].concat();
    let whole: Vec<_> = paths.iter().map(|path| fs::read(path).unwrap()).collect();
    // Without its listing, a segment is read record by record.
    for (damaged, is_listed) in (0..paths.len()).map(|place| (place, true)).chain([(0, false)]) {
        fuzzing::run(30, &[&whole[damaged]], |bytes| {
            [fixture.data_files(), fixture.files("segments", "listing")]
                .concat()
                .iter()
                .for_each(|it| fs::remove_file(it).unwrap());
            let kept = paths.iter().zip(&whole).filter(|(path, _)| is_listed || !listings.contains(path));
            kept.for_each(|(path, content)| fs::write(path, content).unwrap());
            fs::write(&paths[damaged], bytes).unwrap();
            fixture.reopen();
            let found =
                values.iter().enumerate().filter_map(|(name, value)| Some((fixture.get(&name.to_string())?, value)));
            found.map(|(found, value)| assert!(found == *value)).count() == values.len()
        });
    }
}
