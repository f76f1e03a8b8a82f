//! Parses ByteStream's resource names.

use crate::base::text::quote;
use crate::cache::{Digest, Encoding, Error, Instance, UploadName};
use std::str::Split;

/// The form of the part of a name that says which blob is meant, for error messages.
const BLOB_FORM: &str = "(blobs|compressed-blobs/zstd)/[FUNCTION/]HASH/SIZE";
const MAX_UPLOAD_ID_LENGTH: usize = 256;

/// What the resource name of a Read says.
#[derive(Debug, PartialEq)]
pub struct ReadResource {
    pub instance: Instance,
    pub digest: Digest,
    pub encoding: Encoding,
}

/// What the resource name of a Write says.
#[derive(PartialEq)]
pub struct WriteResource {
    pub name: UploadName,
    pub encoding: Encoding,
}

pub fn parse_read(name: &str) -> Result<ReadResource, Error> {
    read_resource(name).map_err(|error| explain(name, &error, ""))
}

/// Parses the name of an upload. Whatever follows the size is the client's own, and is ignored.
pub fn parse_write(name: &str) -> Result<WriteResource, Error> {
    write_resource(name).map_err(|error| explain(name, &error, "uploads/UUID/"))
}

/// Adds the name and its right form to an error. `start` is what that form has between the instance and the blob.
fn explain(name: &str, error: &Error, start: &str) -> Error {
    let name = quote(name);
    Error::Invalid(format!("the resource name {name} is wrong: {error}; the form is [INSTANCE/]{start}{BLOB_FORM}"))
}

fn read_resource(name: &str) -> Result<ReadResource, Error> {
    let (instance, mut segments) = split_instance(name, &["blobs", "compressed-blobs"])?;
    let encoding = take_encoding(&mut segments)?;
    let digest = Digest::from_segments(&mut segments)?;
    if let Some(extra) = segments.next() {
        return Err(Error::Invalid(format!("{} follows the size", quote(extra))));
    }
    Ok(ReadResource { instance, digest, encoding })
}

fn write_resource(name: &str) -> Result<WriteResource, Error> {
    let (instance, mut segments) = split_instance(name, &["uploads"])?;
    // The id follows the keyword.
    let id = segments.nth(1).unwrap_or_default();
    if id.is_empty() || id.len() > MAX_UPLOAD_ID_LENGTH {
        return Err(Error::Invalid(format!("the upload's id must have 1 to {MAX_UPLOAD_ID_LENGTH} bytes")));
    }
    let encoding = take_encoding(&mut segments)?;
    let digest = Digest::from_segments(&mut segments)?;
    Ok(WriteResource { name: UploadName { instance, id: id.into(), digest }, encoding })
}

/// Splits a name before its first segment that is one of `keywords`. Returns the instance, and the segments after it.
fn split_instance<'a>(name: &'a str, keywords: &[&str]) -> Result<(Instance, Split<'a, char>), Error> {
    let mut start = 0;
    for segment in name.split('/') {
        if keywords.contains(&segment) {
            let (instance, rest) = name.split_at(start);
            return Ok((Instance::parse(instance)?, rest.split('/')));
        }
        start += segment.len() + 1;
    }
    Err(Error::Invalid(format!("it has no segment {:?}", keywords[0])))
}

/// Takes the one or two segments that say whether the blob is compressed.
fn take_encoding(segments: &mut Split<'_, char>) -> Result<Encoding, Error> {
    match segments.next() {
        Some("blobs") => Ok(Encoding::Plain),
        Some("compressed-blobs") => match segments.next().unwrap_or_default() {
            "zstd" => Ok(Encoding::Zstd),
            other => Err(Error::Invalid(format!("the compressor {} is not supported", quote(other)))),
        },
        _ => Err(Error::Invalid("\"blobs\" or \"compressed-blobs\" is missing".into())),
    }
}
