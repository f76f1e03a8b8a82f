//! ByteStream's resource names.

use crate::base::text::quote;
use crate::cache::{Digest, Encoding, Error, Instance, UploadName};

const BLOB: &str = "(blobs|compressed-blobs/zstd)/[FUNCTION/]HASH/SIZE";
const MAX_UPLOAD_ID: usize = 256;

/// Splits a name before its first segment that is one of `keywords`.
fn split_instance<'a>(name: &'a str, keywords: &[&str]) -> Result<(Instance, std::str::Split<'a, char>), Error> {
    let mut start = 0;
    for segment in name.split('/') {
        if keywords.contains(&segment) {
            return Ok((Instance::parse(&name[..start])?, name[start..].split('/')));
        }
        start += segment.len() + 1;
    }
    Err(Error::Invalid(format!("it has no segment {:?}", keywords[0])))
}

fn blob<'a>(segments: &mut impl Iterator<Item = &'a str>) -> Result<(Digest, Encoding), Error> {
    let encoding = match segments.next() {
        Some("blobs") => Encoding::Plain,
        Some("compressed-blobs") => match segments.next().unwrap_or_default() {
            "zstd" => Encoding::Zstd,
            other => return Err(Error::Invalid(format!("the compressor {} is not supported", quote(other)))),
        },
        _ => return Err(Error::Invalid("\"blobs\" or \"compressed-blobs\" is missing".into())),
    };
    Ok((Digest::from_segments(segments)?, encoding))
}

fn explain(name: &str, error: Error, start: &str) -> Error {
    Error::Invalid(format!("the resource name {} is wrong: {error}; the form is [INSTANCE/]{start}{BLOB}", quote(name)))
}

pub fn parse_read(name: &str) -> Result<(Instance, Digest, Encoding), Error> {
    let parse = || {
        let (instance, mut segments) = split_instance(name, &["blobs", "compressed-blobs"])?;
        let (digest, encoding) = blob(&mut segments)?;
        segments.next().map_or(Ok((instance, digest, encoding)), |rest| {
            Err(Error::Invalid(format!("{} follows the size", quote(rest))))
        })
    };
    parse().map_err(|error| explain(name, error, ""))
}

/// Whatever follows the size is the client's own, and is ignored.
pub fn parse_write(name: &str) -> Result<(UploadName, Encoding), Error> {
    let parse = || {
        let (instance, mut segments) = split_instance(name, &["uploads"])?;
        let id = segments.nth(1).filter(|id| (1..=MAX_UPLOAD_ID).contains(&id.len()));
        let id = id.ok_or_else(|| Error::Invalid(format!("the upload's id must have 1 to {MAX_UPLOAD_ID} bytes")))?;
        let (digest, encoding) = blob(&mut segments)?;
        Ok((UploadName { instance, id: id.into(), digest }, encoding))
    };
    parse().map_err(|error| explain(name, error, "uploads/UUID/"))
}
