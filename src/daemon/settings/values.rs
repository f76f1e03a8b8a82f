//! The kinds of value that several tables share.
//!
//! A `parse_*` function reads the text of a flag or a setting. A function that takes a `Deserializer` is for
//! `#[serde(deserialize_with)]`. It parses while the file is being read, so that an error gets its line number.

use crate::base::address::Address;
use crate::base::size::{MIB, Size};
use crate::base::time::Span;
use crate::cache;
use serde::de::{self, DeserializeSeed, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use std::fmt;
use std::time::Duration;

const MIN_TIMEOUT: Duration = Duration::from_millis(100);
const MIN_MEMORY: u64 = 16 * MIB;

/// Turns the text of a setting into its value, or says what is wrong with it.
type Parser<T> = fn(&str) -> Result<T, String>;

/// Reads a setting that is written as text, exactly as its flag is.
pub fn one<'de, D: Deserializer<'de>, T>(deserializer: D, parse: Parser<T>) -> Result<T, D::Error> {
    let text = match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => text,
        // A bare number is parsed too, so that it is told about its missing unit.
        other => other.to_string(),
    };
    parse(&text).map_err(de::Error::custom)
}

/// Reads a list of settings that are written as text.
pub fn list<'de, D: Deserializer<'de>, T>(deserializer: D, parse: Parser<T>) -> Result<Vec<T>, D::Error> {
    deserializer.deserialize_seq(ListVisitor { parse })
}

/// Reads a list of settings that are written as text, or one such setting alone.
pub fn one_or_more<'de, D: Deserializer<'de>, T>(deserializer: D, parse: Parser<T>) -> Result<Vec<T>, D::Error> {
    deserializer.deserialize_any(OneOrMoreVisitor { parse })
}

struct Element<T> {
    parse: Parser<T>,
}

impl<'de, T> DeserializeSeed<'de> for Element<T> {
    type Value = T;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<T, D::Error> {
        one(deserializer, self.parse)
    }
}

struct ListVisitor<T> {
    parse: Parser<T>,
}

impl<'de, T> Visitor<'de> for ListVisitor<T> {
    type Value = Vec<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a sequence")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<Vec<T>, A::Error> {
        let mut values = Vec::new();
        while let Some(value) = elements.next_element_seed(Element { parse: self.parse })? {
            values.push(value);
        }
        Ok(values)
    }
}

struct OneOrMoreVisitor<T> {
    parse: Parser<T>,
}

impl<'de, T> Visitor<'de> for OneOrMoreVisitor<T> {
    type Value = Vec<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("text in quotes, or a list of such, as in [\"a\", \"b\"]")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
        let value = (self.parse)(text).map_err(E::custom)?;
        Ok(vec![value])
    }

    fn visit_seq<A: SeqAccess<'de>>(self, elements: A) -> Result<Vec<T>, A::Error> {
        ListVisitor { parse: self.parse }.visit_seq(elements)
    }
}

/// One text or a list of texts.
pub fn texts<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    one_or_more(deserializer, |text| Ok(text.into()))
}

/// One address or a list of addresses.
pub fn addresses<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Address>, D::Error> {
    one_or_more(deserializer, str::parse)
}

/// A whole number from `MIN` to `MAX`.
pub fn count<'de, D: Deserializer<'de>, const MIN: usize, const MAX: usize>(
    deserializer: D,
) -> Result<usize, D::Error> {
    one(deserializer, parse_count::<MIN, MAX>)
}

pub fn parse_count<const MIN: usize, const MAX: usize>(text: &str) -> Result<usize, String> {
    match text.trim().parse() {
        Ok(count) if (MIN..=MAX).contains(&count) => Ok(count),
        _ => Err(format!("{text:?} is not a whole number from {MIN} to {MAX}")),
    }
}

/// Any length of time.
pub fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    one(deserializer, |text| text.parse().map(|Span(duration)| duration))
}

/// A length of time that is waited for, and so may not be close to zero.
pub fn timeout<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    one(deserializer, |text| {
        let Span(timeout) = text.parse()?;
        if timeout < MIN_TIMEOUT {
            return Err(format!("{text:?} is too short: it must be at least {MIN_TIMEOUT:?}"));
        }
        Ok(timeout)
    })
}

/// Any size, in bytes.
pub fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    one(deserializer, |text| text.parse().map(|Size(bytes)| bytes))
}

/// The limit on a store's size, in bytes.
pub fn max_size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    one(deserializer, parse_max_size)
}

pub fn parse_max_size(text: &str) -> Result<u64, String> {
    let Size(bytes) = text.parse()?;
    if bytes < cache::MIN_SIZE {
        return Err(format!("{text:?} is too small: it must be at least {}", Size(cache::MIN_SIZE)));
    }
    Ok(bytes)
}

/// The limit on a command's memory in bytes, or `None` for the word "none".
pub fn max_memory<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    one(deserializer, |text| {
        if text.trim() == "none" {
            return Ok(None);
        }
        let Size(bytes) = text.parse()?;
        if bytes < MIN_MEMORY {
            return Err(format!("{text:?} is too small: it must be at least {}, or \"none\"", Size(MIN_MEMORY)));
        }
        Ok(Some(bytes))
    })
}
