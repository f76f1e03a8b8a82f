//! Feeds mutated resource names to their parsers. A name that is accepted must mean the same when it is written anew.

use super::resource::{parse_read, parse_write};
use crate::base::fuzzing::{self, accepted};
use crate::cache::{Digest, DigestFunction, Encoding};

/// The part of a resource name that says which blob is meant.
fn blob_name(digest: &Digest, encoding: Encoding) -> String {
    let start = if encoding == Encoding::Zstd { "compressed-blobs/zstd" } else { "blobs" };
    let function = digest.hash.function();
    let function = if function.is_native() { String::new() } else { format!("{}/", function.name()) };
    format!("{start}/{function}{}/{}", digest.hash.hex(), digest.size)
}

/// Valid names that have `start` before the blob: one for each digest function, and one with an instance name.
fn samples(start: &str) -> Vec<String> {
    let mut names = Vec::new();
    for function in DigestFunction::ALL.into_iter().chain([DigestFunction::NativeTree]) {
        names.push(format!("{start}{}", blob_name(&Digest::of(function, b"a"), Encoding::Zstd)));
    }
    names.push(format!("main/é/{start}blobs/{}/12", "ab".repeat(32)));
    names
}

#[test]
fn names_of_reads() {
    fuzzing::text(&samples(""), |name| {
        let Some(resource) = accepted(parse_read(name)) else { return false };
        assert!(name.contains(&resource.digest.hash.hex()));
        assert!(i64::try_from(resource.digest.size).is_ok());
        let rewritten = resource.instance.prefix() + &blob_name(&resource.digest, resource.encoding);
        assert_eq!(parse_read(&rewritten).unwrap(), resource);
        true
    });
}

#[test]
fn names_of_uploads() {
    fuzzing::text(&samples("uploads/4f2c/"), |name| {
        let Some(resource) = accepted(parse_write(name)) else { return false };
        let upload = &resource.name;
        let blob = blob_name(&upload.digest, resource.encoding);
        let rewritten = format!("{}uploads/{}/{blob}/own", upload.instance.prefix(), upload.id);
        assert!(parse_write(&rewritten).unwrap() == resource);
        true
    });
}
