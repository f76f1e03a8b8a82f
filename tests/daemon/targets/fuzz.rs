//! Mutated archives. Unpacking needs a git store, and so a daemon.

#[path = "../../../src/base/fuzzing/mutation.rs"]
mod mutation;

use super::fixtures::*;
use super::packing::*;

/// Sets the checksums of tar and 7z headers right again, so that a mutation gets past them.
fn resealed(data: &[u8]) -> Vec<u8> {
    let mut data = data.to_vec();
    for header in data.chunks_exact_mut(512).filter(|block| block[257..].starts_with(b"ustar")) {
        header[148..156].fill(b' ');
        let sum: u32 = header.iter().map(|&byte| u32::from(byte)).sum();
        header[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    }
    if data.starts_with(b"7z") && data.len() > 32 && data.len() > 32 + usize::from(data[12]) {
        let header = data[32 + usize::from(data[12])..].to_vec();
        data[20..28].copy_from_slice(&(header.len() as u64).to_le_bytes());
        data[28..32].copy_from_slice(&crc32fast::hash(&header).to_le_bytes());
        let start = crc32fast::hash(&data[12..32]);
        data[8..12].copy_from_slice(&start.to_le_bytes());
    }
    data
}

#[test]
fn archives() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let _inside = runtime.enter();
    let daemon = runtime.block_on(Daemon::with_settings("just.max_size = '64MiB'"));
    let client = runtime.block_on(daemon.client());
    let content = [("a/b", file("text")), ("a/c", program("")), ("d", Node::Folder), ("e", link("a/b"))];
    let sparse = "22 GNU.sparse.major=1\n21 GNU.sparse.name=s\n26 GNU.sparse.realsize=99\n";
    let map = [&b"1\n7\n2\n"[..], &END[..506], b"ab"].concat();
    let sparse = [tar_member(b'x', "x", 0, "", sparse.as_bytes()), tar_member(b'0', "y", 0o644, "", &map)].concat();
    let samples = FORMATS.map(|(_, kind, pack)| (kind, pack(&content)));
    for (kind, sample) in samples.into_iter().chain([(ArchiveType::Tar, sparse)]) {
        mutation::run(20, &[sample], |data| {
            let outcome = runtime.block_on(client.unpack(kind, &resealed(data)));
            let log = daemon.process.log().join("\n");
            assert!(!log.contains("panicked") && daemon.memory() < 500 * MIB, "{log}");
            outcome.map(|tree| assert_eq!(runtime.block_on(client.check_root(&tree)), CheckStatus::Ok)).is_ok()
        });
    }
}
