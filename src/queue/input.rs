//! Checks on what callers send, and its limits.

use super::Error;
use super::tables::{TextHash, hash};
use crate::base::size::{MIB, Size};
use crate::base::text::quote;
use serde_json::value::{RawValue, to_raw_value};
use std::collections::BTreeMap;
use std::time::Duration;

const MAX_TAGS: usize = 256;
const MAX_TAG: usize = 2048;
const MAX_BUILDSET: usize = 1024;
const MAX_JSON: u64 = MIB;
const MAX_URL: usize = 2048;
const MAX_OPERATION_ID: usize = 256;
const MAX_BATCH: usize = 1000;
/// The details of all builds that one batch cancels.
const MAX_BATCH_DETAILS: u64 = 16 * MIB;
const MAX_BUCKET: usize = 100;
const MAX_LEASE: Duration = Duration::from_secs(2 * 3600);
pub const DEFAULT_LEASE: Duration = Duration::from_secs(60);
/// A time from here on is in microseconds. As milliseconds this is in the year 5138, and as microseconds in 1973.
const MIN_MICROSECONDS: i64 = 100_000_000_000_000;

fn invalid<T>(why: impl Into<String>) -> Result<T, Error> {
    Err(Error::Invalid(why.into()))
}

/// Checks a bucket's name.
pub fn bucket(name: &str) -> Result<(), Error> {
    let is_allowed = |byte: u8| matches!(byte, b'0'..=b'9' | b'a'..=b'z' | b'_' | b'.' | b'-' | b'/');
    if !(1..=MAX_BUCKET).contains(&name.len()) || !name.bytes().all(is_allowed) {
        let name = quote(name);
        return invalid(format!("the bucket {name} must have 1 to {MAX_BUCKET} of the characters 0-9 a-z _ . - /"));
    }
    Ok(())
}

/// Checks the number of items in a batch.
pub fn batch(length: usize) -> Result<(), Error> {
    if length > MAX_BATCH {
        return invalid(format!("there are {length} items; the limit is {MAX_BATCH}"));
    }
    Ok(())
}

/// Checks the size of a batch of cancelations, in which each build gets its own copy of the details.
pub fn cancel_batch(length: usize, details: &str) -> Result<(), Error> {
    batch(length)?;
    if (length * details.len()) as u64 > MAX_BATCH_DETAILS {
        return invalid(format!("the details of all builds come to more than {}", Size(MAX_BATCH_DETAILS)));
    }
    Ok(())
}

/// Checks the tags of a search: their number and their form.
pub fn tag_filter(tags: &[String]) -> Result<(), Error> {
    if tags.len() > MAX_TAGS {
        return invalid(format!("there are {} tags; the limit is {MAX_TAGS}", tags.len()));
    }
    for tag in tags {
        if tag.split_once(':').is_none_or(|(key, _)| key.is_empty()) {
            return invalid(format!("the tag {} is not KEY:VALUE", quote(tag)));
        }
    }
    Ok(())
}

/// Checks tags for a build that has `old`. Returns those of `new` that it gains, each once.
pub fn tags(old: &[String], new: Vec<String>) -> Result<Vec<String>, Error> {
    tag_filter(&new)?;
    let mut gained = Vec::new();
    for tag in new {
        let wrong = |why: &str| invalid(format!("the tag {} {why}", quote(&tag)));
        if tag.len() > MAX_TAG {
            return wrong(&format!("has more than {MAX_TAG} bytes"));
        }
        if tag.starts_with("buildset:") && tag.chars().count() > MAX_BUILDSET {
            return wrong(&format!("has more than {MAX_BUILDSET} characters"));
        }
        if tag.starts_with("build_address:") {
            return wrong("has a reserved key");
        }
        let is_other_builder = |other: &String| other.starts_with("builder:") && *other != tag;
        if tag.starts_with("builder:") && old.iter().chain(&gained).any(is_other_builder) {
            return wrong("conflicts with another builder tag");
        }
        if !old.contains(&tag) && !gained.contains(&tag) {
            gained.push(tag);
        }
    }
    if old.len() + gained.len() > MAX_TAGS {
        return invalid(format!("the build would have more than {MAX_TAGS} tags"));
    }
    Ok(gained)
}

/// Rewrites JSON compactly and with sorted keys. Numbers stay as they were written, however long.
fn normalize(value: &RawValue) -> serde_json::Result<Box<RawValue>> {
    let text = value.get();
    if text.starts_with('{') {
        let mut members = BTreeMap::new();
        for (key, member) in serde_json::from_str::<BTreeMap<String, &RawValue>>(text)? {
            members.insert(key, normalize(member)?);
        }
        to_raw_value(&members)
    } else if text.starts_with('[') {
        let mut items = Vec::new();
        for item in serde_json::from_str::<Vec<&RawValue>>(text)? {
            items.push(normalize(item)?);
        }
        to_raw_value(&items)
    } else {
        Ok(value.to_owned())
    }
}

/// Checks the JSON in `field`, and returns it normalized. The result is empty for no text, and for `null`.
fn json(text: &str, field: &str) -> Result<String, Error> {
    if text.len() as u64 > MAX_JSON {
        return invalid(format!("{field} is larger than {}", Size(MAX_JSON)));
    }
    if matches!(text.trim(), "" | "null") {
        return Ok(String::new());
    }
    let not_json = |error: serde_json::Error| Error::Invalid(format!("{field} is not JSON: {error}"));
    // Unlike parsing raw values, this bounds the depth.
    serde_json::from_str::<serde_json::Value>(text).map_err(not_json)?;
    let raw = serde_json::from_str(text).map_err(not_json)?;
    Ok(normalize(raw).map_err(not_json)?.get().into())
}

/// Checks and normalizes a build's parameters. None at all become an empty object.
pub fn parameters(text: &str) -> Result<String, Error> {
    let parameters = json(text, "parameters_json")?;
    if parameters.is_empty() {
        return Ok("{}".into());
    }
    if !parameters.starts_with('{') {
        return invalid("parameters_json must hold a JSON object");
    }
    Ok(parameters)
}

/// Checks and normalizes the details of a build's result.
pub fn details(text: &str) -> Result<String, Error> {
    json(text, "result_details_json")
}

/// Checks a build's URL, which may be empty.
pub fn url(text: &str) -> Result<(), Error> {
    if text.is_empty() {
        return Ok(());
    }
    if text.len() > MAX_URL {
        return invalid(format!("the url has more than {MAX_URL} bytes"));
    }
    let is_web = url::Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
    if !is_web || !text.contains("://") || text.contains(char::is_control) {
        return invalid("the url must be an absolute one of http or https");
    }
    Ok(())
}

/// Checks a client_operation_id, and returns the hash by which a repeat is known. `None` for the empty id.
pub fn operation(identity: &str, id: &str) -> Result<Option<TextHash>, Error> {
    if id.len() > MAX_OPERATION_ID || id.contains('/') {
        return invalid(format!("the client_operation_id may have {MAX_OPERATION_ID} bytes, and no /"));
    }
    Ok((!id.is_empty()).then(|| hash(&format!("{identity}\0{id}"))))
}

/// A caller's time, which may be in milliseconds or microseconds, in milliseconds.
pub fn milliseconds(time: i64) -> u64 {
    let time_ms = if time >= MIN_MICROSECONDS { time / 1000 } else { time };
    time_ms.max(0) as u64
}

/// When a lease should end, if the caller has said that. A timestamp goes before a duration.
pub fn expiry(timestamp: Option<i64>, duration_ms: Option<i64>, now: Duration) -> Result<Option<Duration>, Error> {
    let expiry = match (timestamp, duration_ms) {
        (Some(time), _) => Duration::from_millis(milliseconds(time)),
        (None, Some(duration_ms)) => now + Duration::from_millis(duration_ms.max(0) as u64),
        (None, None) => return Ok(None),
    };
    if expiry <= now {
        return invalid("lease_expiration_ts must lie in the future");
    }
    if expiry > now + MAX_LEASE {
        return invalid("lease_expiration_ts may lie at most 2 hours ahead");
    }
    Ok(Some(expiry))
}

/// An identity in its full form. A bare address or name is a user's.
pub fn identity(text: &str) -> String {
    if text.is_empty() || text.contains(':') { text.into() } else { format!("user:{text}") }
}
