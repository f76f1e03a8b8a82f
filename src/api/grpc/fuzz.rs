use super::resource::{parse_read, parse_write};
use crate::base::fuzzing::{self, accepted};
use crate::cache::{Digest, DigestFunction, Encoding};

fn blob(digest: &Digest, encoding: Encoding) -> String {
    let (start, function) =
        (if encoding == Encoding::Zstd { "compressed-blobs/zstd" } else { "blobs" }, digest.hash.function());
    let function = if function.is_native() { String::new() } else { format!("{}/", function.name()) };
    format!("{start}/{function}{}/{}", digest.hash.hex(), digest.size)
}

fn samples(start: &str) -> Vec<String> {
    let functions = DigestFunction::ALL.into_iter().chain([DigestFunction::NativeTree]);
    let named = functions.map(|function| format!("{start}{}", blob(&Digest::of(function, b"a"), Encoding::Zstd)));
    named.chain([format!("main/é/{start}blobs/{}/12", "ab".repeat(32))]).collect()
}

#[test]
fn names_of_reads() {
    fuzzing::text(&samples(""), |name| {
        let Some((instance, digest, encoding)) = accepted(parse_read(name)) else { return false };
        assert!(name.contains(&digest.hash.hex()) && i64::try_from(digest.size).is_ok());
        let again = parse_read(&(instance.prefix() + &blob(&digest, encoding))).unwrap();
        assert_eq!(again, (instance, digest, encoding));
        true
    });
}

#[test]
fn names_of_uploads() {
    fuzzing::text(&samples("uploads/4f2c/"), |name| {
        let Some((upload, encoding)) = accepted(parse_write(name)) else { return false };
        let again = format!("{}uploads/{}/{}/own", upload.instance.prefix(), upload.id, blob(&upload.digest, encoding));
        assert!(parse_write(&again).unwrap() == (upload, encoding));
        true
    });
}
