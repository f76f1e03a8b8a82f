//! What a request says beside its URIs: a checksum, headers for a download, and names that set assets apart.

use super::error::Error;
use crate::base::text::quote;
use crate::cache::{DigestFunction, Hash};
use crate::proto::asset::Qualifier;
use base64::Engine;
use http::{HeaderMap, HeaderName, HeaderValue};
use std::collections::{BTreeMap, HashMap};

const CHECKSUM: &str = "checksum.sri";
/// What older releases of Bazel send: JSON of headers by URI.
const AUTH_HEADERS: &str = "bazel.auth_headers";
/// A header for all URIs is named by this and the header's name.
const HEADER_PREFIX: &str = "http_header:";
/// A header for one URI is named by this, the URI's index, a colon and the header's name.
const URI_HEADER_PREFIX: &str = "http_header_url:";
/// The qualifiers that a download honours, beside the headers.
const SUPPORTED: [&str; 3] = [CHECKSUM, "bazel.canonical_id", "resource_type"];
/// The headers that a client may not set, since they would choose another site on the host, or change the bytes.
const RESERVED_HEADERS: [&str; 7] =
    ["host", "range", "accept-encoding", "content-length", "transfer-encoding", "connection", "upgrade"];
/// The most bytes of all qualifiers together, where each counts for [`QUALIFIER_OVERHEAD`] more than its text.
const MAX_BYTES: usize = 256 << 10;
const QUALIFIER_OVERHEAD: usize = 8;

/// The qualifiers of one request, sorted by name.
#[derive(Clone)]
pub struct Qualifiers(BTreeMap<String, String>);

fn is_header(name: &str) -> bool {
    name == AUTH_HEADERS || name.starts_with(HEADER_PREFIX) || name.starts_with(URI_HEADER_PREFIX)
}

/// Reads one checksum of Subresource Integrity, `FUNCTION-BASE64[?OPTIONS]`.
fn parse_checksum(text: &str) -> Option<Hash> {
    let without_options = text.split('?').next()?;
    let (name, encoded) = without_options.split_once('-')?;
    let function = DigestFunction::ALL.into_iter().find(|function| function.name() == name)?;
    if function == DigestFunction::GitSha1 {
        return None;
    }
    let bytes = base64::engine::general_purpose::STANDARD.decode(encoded).ok()?;
    Hash::parse(Some(function), &const_hex::encode(bytes)).ok()
}

/// Sets a header, in place of any of that name. A reserved one is passed over.
fn set_header(headers: &mut HeaderMap, name: &str, value: &str) -> Result<(), Error> {
    let wrong = || Error::Invalid(format!("the header {} cannot be sent", quote(name)));
    let name = HeaderName::try_from(name).map_err(|_| wrong())?;
    let value = HeaderValue::try_from(value).map_err(|_| wrong())?;
    if !RESERVED_HEADERS.contains(&name.as_str()) {
        headers.try_insert(name, value).map_err(|_| wrong())?;
    }
    Ok(())
}

impl Qualifiers {
    pub fn new(given: Vec<Qualifier>) -> Result<Self, Error> {
        let size = |qualifier: &Qualifier| qualifier.name.len() + qualifier.value.len() + QUALIFIER_OVERHEAD;
        if given.iter().map(size).sum::<usize>() > MAX_BYTES {
            return Err(Error::Invalid("the qualifiers have more than 256 KiB".into()));
        }
        let mut by_name = BTreeMap::new();
        for Qualifier { name, value } in given {
            if by_name.contains_key(&name) {
                return Err(Error::Invalid(format!("the qualifier {} is given twice", quote(&name))));
            }
            by_name.insert(name, value);
        }
        Ok(Self(by_name))
    }

    /// All names and values, in turn.
    pub(super) fn all(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flat_map(|(name, value)| [name.as_str(), value])
    }

    /// The names and values that set one asset apart from another. Headers may choose the content, or be all that
    /// allows someone to have it, so they count too, unless a checksum names the content.
    pub(super) fn identity(&self) -> impl Iterator<Item = &str> {
        let counts_headers = self.checksum_text().is_none();
        let counted = self.0.iter().filter(move |(name, _)| counts_headers || !is_header(name));
        counted.flat_map(|(name, value)| [name.as_str(), value])
    }

    pub(super) fn checksum_text(&self) -> Option<&str> {
        self.0.get(CHECKSUM).map(String::as_str)
    }

    /// The checksum that the content must have. Of several, it is the one with the longest hash.
    pub(super) fn checksum(&self) -> Result<Option<Hash>, Error> {
        let Some(text) = self.checksum_text() else { return Ok(None) };
        match text.split_whitespace().filter_map(parse_checksum).max_by_key(|hash| hash.hex().len()) {
            Some(longest) => Ok(Some(longest)),
            None => Err(Error::Invalid(format!("the {CHECKSUM} {} is not such as sha256-BASE64", quote(text)))),
        }
    }

    /// The name of a qualifier that a download cannot honour, if there is one.
    pub(super) fn unsupported(&self) -> Option<&str> {
        let mut names = self.0.keys().map(String::as_str);
        names.find(|name| !is_header(name) && !SUPPORTED.contains(name))
    }

    /// The headers for the URI at `index` in the request. Those for that URI alone win over those for all, and both
    /// over [`AUTH_HEADERS`].
    pub(super) fn headers(&self, index: usize, uri: &str) -> Result<HeaderMap, Error> {
        let mut headers = HeaderMap::new();
        for (name, value) in self.auth_headers(uri).unwrap_or_default() {
            // The value is a string, or a list whose first string counts.
            if let Some(text) = value.get(0).unwrap_or(&value).as_str() {
                set_header(&mut headers, &name, text)?;
            }
        }
        for prefix in [HEADER_PREFIX, &format!("{URI_HEADER_PREFIX}{index}:")] {
            for (qualifier, value) in &self.0 {
                if let Some(name) = qualifier.strip_prefix(prefix) {
                    set_header(&mut headers, name, value)?;
                }
            }
        }
        Ok(headers)
    }

    /// What [`AUTH_HEADERS`] says of one URI. JSON of another shape says nothing.
    fn auth_headers(&self, uri: &str) -> Option<HashMap<String, serde_json::Value>> {
        let text = self.0.get(AUTH_HEADERS)?;
        let mut by_uri: HashMap<String, _> = serde_json::from_str(text).ok()?;
        by_uri.remove(uri)
    }
}
