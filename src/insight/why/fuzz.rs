//! Mutated execution logs.

use super::execution_log;
use super::notes::Notes;
use super::sighting::Sighting;
use crate::base::fuzzing;
use crate::proto::execution_log::exec_log_entry::{
    Directory, File, InputSet, Output, RunfilesTree, Spawn, Type, output,
};
use crate::proto::execution_log::{Digest, ExecLogEntry};
use prost::Message;

#[test]
fn execution_logs() {
    let digest = |hash: &str| Some(Digest { hash: hash.repeat(32), size_bytes: 1 });
    let file = |path: &str| File { path: path.into(), digest: digest("ab") };
    let spawn = |hash, remote_cacheable| Spawn {
        args: vec!["cc".into(), "a.c".into()],
        input_set_id: 3,
        outputs: vec![Output { r#type: Some(output::Type::OutputId(1)) }],
        target_label: "//:a".into(),
        remote_cacheable,
        digest: digest(hash),
        ..Default::default()
    };
    let entries = [
        Type::File(file("a.c")),
        Type::Directory(Directory { path: "d".into(), files: vec![file("b")] }),
        Type::InputSet(InputSet { input_ids: vec![1, 2], transitive_set_ids: vec![3] }),
        Type::RunfilesTree(RunfilesTree { path: "r".into(), input_set_id: 3, ..Default::default() }),
        Type::Spawn(spawn("01", true)),
        Type::Spawn(spawn("02", false)),
    ];
    let entries = entries.into_iter().zip(1..).map(|(entry, id)| ExecLogEntry { id, r#type: Some(entry) });
    let sample: Vec<_> = entries.flat_map(|entry| entry.encode_length_delimited_to_vec()).collect();
    let connection = rusqlite::Connection::open_in_memory().unwrap();
    connection.execute_batch(include_str!("schema.sql")).unwrap();
    fuzzing::run(200, &[sample], |log| {
        let _rolled_back = connection.unchecked_transaction().unwrap();
        let compressed = zstd::bulk::compress(log, 1).unwrap();
        let notes = Notes { connection: &connection, today: 1 };
        let base = Sighting { invocation: "i", time_ms: 1, ..Sighting::default() };
        // An error is taken for one of the file, so no log may cause one.
        fuzzing::bounded(log, || execution_log::read(notes, base, &compressed)).unwrap();
        notes.row("SELECT 1 FROM misses", [], |_| Ok(())).unwrap().is_some()
    });
}
