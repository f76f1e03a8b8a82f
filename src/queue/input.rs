//! Checks on what callers send, and its limits.

use super::Error;
use crate::base::size::{MIB, Size};
use crate::base::text::quote;
use serde_json::value::RawValue;
use std::collections::BTreeMap;
use std::time::Duration;

const MAX_TAGS: usize = 256;
const MAX_TAG: usize = 2048;
const MAX_BUILDSET: usize = 1024;
const MAX_JSON: u64 = MIB;
const MAX_URL: usize = 2048;
const MAX_OPERATION_ID: usize = 256;
const MAX_BATCH: usize = 1000;
const MAX_BUCKET: usize = 100;
const MAX_LEASE: Duration = Duration::from_secs(2 * 3600);
pub const DEFAULT_LEASE: Duration = Duration::from_secs(60);
/// As milliseconds this is in the year 5138, and as microseconds in 1973.
const MICROSECONDS_FROM: i64 = 100_000_000_000_000;

fn require(holds: bool, why: impl FnOnce() -> String) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Invalid(why())) }
}

pub fn bucket(name: &str) -> Result<(), Error> {
    let is_allowed = |byte: u8| matches!(byte, b'0'..=b'9' | b'a'..=b'z' | b'_' | b'.' | b'-' | b'/');
    require((1..=MAX_BUCKET).contains(&name.len()) && name.bytes().all(is_allowed), || {
        format!("the bucket {} must have 1 to {MAX_BUCKET} of the characters 0-9 a-z _ . - /", quote(name))
    })
}

pub fn batch(length: usize) -> Result<(), Error> {
    require(length <= MAX_BATCH, || format!("there are {length} items; the limit is {MAX_BATCH}"))
}

/// Each build gets its own copy of the details.
pub fn cancel_batch(length: usize, details: &str) -> Result<(), Error> {
    const MAX_TOTAL: u64 = 16 * MIB;
    batch(length)?;
    require((length * details.len()) as u64 <= MAX_TOTAL, || {
        format!("the details of all builds come to more than {}", Size(MAX_TOTAL))
    })
}

/// For a search.
pub fn tag_filter(tags: &[String]) -> Result<(), Error> {
    require(tags.len() <= MAX_TAGS, || format!("there are {} tags; the limit is {MAX_TAGS}", tags.len()))?;
    tags.iter()
        .try_for_each(|tag| require(tag.find(':') > Some(0), || format!("the tag {} is not KEY:VALUE", quote(tag))))
}

/// Returns those of `new` that a build with `old` gains, each once.
pub fn tags(old: &[String], new: Vec<String>) -> Result<Vec<String>, Error> {
    tag_filter(&new)?;
    let mut gained = Vec::new();
    for tag in new {
        let wrong = |why: &str| format!("the tag {} {why}", quote(&tag));
        require(tag.len() <= MAX_TAG, || wrong(&format!("has more than {MAX_TAG} bytes")))?;
        require(!tag.starts_with("buildset:") || tag.chars().count() <= MAX_BUILDSET, || {
            wrong(&format!("has more than {MAX_BUILDSET} characters"))
        })?;
        require(!tag.starts_with("build_address:"), || wrong("has a reserved key"))?;
        let conflicts = |other: &String| tag.starts_with("builder:") && other.starts_with("builder:") && *other != tag;
        require(!old.iter().chain(&gained).any(conflicts), || wrong("conflicts with another builder tag"))?;
        if !old.contains(&tag) && !gained.contains(&tag) {
            gained.push(tag);
        }
    }
    require(old.len() + gained.len() <= MAX_TAGS, || format!("the build would have more than {MAX_TAGS} tags"))?;
    Ok(gained)
}

/// Compact and with sorted keys. Numbers stay as they were written, however long. Empty for none, or `null`.
fn json(text: &str, field: &str) -> Result<String, Error> {
    fn normal(value: &RawValue) -> serde_json::Result<Box<RawValue>> {
        let text = value.get();
        match text.as_bytes().first() {
            Some(b'{') => {
                let members = serde_json::from_str::<BTreeMap<String, &RawValue>>(text)?.into_iter();
                serde_json::value::to_raw_value(
                    &members
                        .map(|(key, value)| Ok((key, normal(value)?)))
                        .collect::<serde_json::Result<BTreeMap<_, _>>>()?,
                )
            }
            Some(b'[') => {
                let items = serde_json::from_str::<Vec<&RawValue>>(text)?.into_iter();
                serde_json::value::to_raw_value(&items.map(normal).collect::<serde_json::Result<Vec<_>>>()?)
            }
            _ => Ok(value.to_owned()),
        }
    }
    require(text.len() as u64 <= MAX_JSON, || format!("{field} is larger than {}", Size(MAX_JSON)))?;
    if matches!(text.trim(), "" | "null") {
        return Ok(String::new());
    }
    // Unlike raw values, this bounds the depth.
    let checked = serde_json::from_str::<serde_json::Value>(text).and_then(|_| normal(serde_json::from_str(text)?));
    checked.map(|value| value.get().into()).map_err(|error| Error::Invalid(format!("{field} is not JSON: {error}")))
}

pub fn parameters(text: &str) -> Result<String, Error> {
    let parameters = Some(json(text, "parameters_json")?).filter(|text| !text.is_empty()).unwrap_or("{}".into());
    require(parameters.starts_with('{'), || "parameters_json must hold a JSON object".into()).map(|()| parameters)
}

pub fn details(text: &str) -> Result<String, Error> {
    json(text, "result_details_json")
}

/// It may be empty.
pub fn url(text: &str) -> Result<(), Error> {
    require(text.len() <= MAX_URL, || format!("the url has more than {MAX_URL} bytes"))?;
    let is_web =
        || url::Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "http" | "https")) && text.contains("://");
    require(text.is_empty() || is_web() && !text.contains(char::is_control), || {
        "the url must be an absolute one of http or https".into()
    })
}

/// The hash by which a repeat is known.
pub fn operation(identity: &str, id: &str) -> Result<Option<[u8; 16]>, Error> {
    require(id.len() <= MAX_OPERATION_ID && !id.contains('/'), || {
        format!("the client_operation_id may have {MAX_OPERATION_ID} bytes, and no /")
    })?;
    Ok((!id.is_empty()).then(|| super::tables::hash(&format!("{identity}\0{id}"))))
}

pub fn milliseconds(time: i64) -> u64 {
    (if time >= MICROSECONDS_FROM { time / 1000 } else { time }).max(0) as u64
}

/// When a lease should end, if that is said.
pub fn expiry(timestamp: Option<i64>, duration_ms: Option<i64>, now: Duration) -> Result<Option<Duration>, Error> {
    let from_now = duration_ms.map(|ms| now + Duration::from_millis(ms.max(0) as u64));
    let Some(expiry) = timestamp.map(|time| Duration::from_millis(milliseconds(time))).or(from_now) else {
        return Ok(None);
    };
    require(expiry > now, || "lease_expiration_ts must lie in the future".into())?;
    require(expiry <= now + MAX_LEASE, || "lease_expiration_ts may lie at most 2 hours ahead".into())?;
    Ok(Some(expiry))
}

/// A bare address or name is a user's.
pub fn identity(text: &str) -> String {
    if text.is_empty() || text.contains(':') { text.into() } else { format!("user:{text}") }
}
