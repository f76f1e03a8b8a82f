//! What a request says beside its URIs.

use super::Error;
use crate::base::text::quote;
use crate::cache::{DigestFunction, Hash};
use crate::proto::asset::Qualifier;
use base64::Engine;
use http::{HeaderMap, HeaderName, HeaderValue};
use std::collections::{BTreeMap, HashMap};

const CHECKSUM: &str = "checksum.sri";
/// What older releases of Bazel send: JSON of headers by URI.
const AUTH_HEADERS: &str = "bazel.auth_headers";
const MOST_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub struct Qualifiers(BTreeMap<String, String>);

fn is_header(name: &str) -> bool {
    name == AUTH_HEADERS || name.starts_with("http_header:") || name.starts_with("http_header_url:")
}

impl Qualifiers {
    pub fn new(given: Vec<Qualifier>) -> Result<Self, Error> {
        if given.iter().map(|it| it.name.len() + it.value.len() + 8).sum::<usize>() > MOST_BYTES {
            return Err(Error::Invalid("the qualifiers have more than 256 KiB".into()));
        }
        let mut all = BTreeMap::new();
        for Qualifier { name, value } in given {
            if all.insert(name.clone(), value).is_some() {
                return Err(Error::Invalid(format!("the qualifier {} is given twice", quote(&name))));
            }
        }
        Ok(Self(all))
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flat_map(|(name, value)| [name.as_str(), value])
    }

    /// Headers may choose the content, or be all that allows someone to have it, unless a checksum names that.
    pub(super) fn identity(&self) -> impl Iterator<Item = &str> {
        let counted = self.0.iter().filter(|(name, _)| !is_header(name) || self.checksum_text().is_none());
        counted.flat_map(|(name, value)| [name.as_str(), value])
    }

    pub(super) fn checksum_text(&self) -> Option<&str> {
        self.0.get(CHECKSUM).map(String::as_str)
    }

    /// Of several, the one with the longest hash.
    pub(super) fn checksum(&self) -> Result<Option<Hash>, Error> {
        let Some(text) = self.checksum_text() else { return Ok(None) };
        let parse = |word: &str| {
            let (name, encoded) = word.split('?').next()?.split_once('-')?;
            let function =
                DigestFunction::ALL.into_iter().find(|it| it.name() == name && *it != DigestFunction::GitSha1)?;
            Hash::parse(
                Some(function),
                &const_hex::encode(base64::engine::general_purpose::STANDARD.decode(encoded).ok()?),
            )
            .ok()
        };
        let wrong = || Error::Invalid(format!("the {CHECKSUM} {} is not such as sha256-BASE64", quote(text)));
        text.split_whitespace().filter_map(parse).max_by_key(|hash| hash.hex().len()).map(Some).ok_or_else(wrong)
    }

    /// One that a download cannot honour.
    pub(super) fn unsupported(&self) -> Option<&str> {
        self.0
            .keys()
            .map(String::as_str)
            .find(|name| !is_header(name) && ![CHECKSUM, "bazel.canonical_id", "resource_type"].contains(name))
    }

    /// For the URI at `place` in the request.
    pub(super) fn headers(&self, place: usize, uri: &str) -> Result<HeaderMap, Error> {
        let by_uri: Option<HashMap<String, HashMap<String, serde_json::Value>>> =
            self.0.get(AUTH_HEADERS).and_then(|text| serde_json::from_str(text).ok());
        let old = by_uri
            .iter()
            .filter_map(|all| all.get(uri))
            .flatten()
            .filter_map(|(name, value)| Some((name.as_str(), value.get(0).unwrap_or(value).as_str()?)));
        let own = format!("http_header_url:{place}:");
        let named = ["http_header:", &own].into_iter().flat_map(|start| {
            self.0.iter().filter_map(move |(name, value)| Some((name.strip_prefix(start)?, value.as_str())))
        });
        let mut headers = HeaderMap::new();
        for (name, value) in old.chain(named) {
            let wrong = || Error::Invalid(format!("the header {} cannot be sent", quote(name)));
            let (name, value) =
                (HeaderName::try_from(name).map_err(|_| wrong())?, HeaderValue::try_from(value).map_err(|_| wrong())?);
            // These would choose another site on the host, or change the bytes.
            let is_ours =
                ["host", "range", "accept-encoding", "content-length", "transfer-encoding", "connection", "upgrade"]
                    .contains(&name.as_str());
            (!is_ours).then(|| headers.try_insert(name, value)).transpose().map_err(|_| wrong())?;
        }
        Ok(headers)
    }
}
