//! Making an [`Invocation`] of what a client says about itself.

use super::event::{Invocation, label, label_within};
use crate::base::uri::without_password;
use crate::proto::raw::{RequestMetadata, ToolDetails};
use bytes::Bytes;
use percent_encoding::percent_decode_str;
use std::sync::Once;
use url::Url;

const UUID_LENGTH: usize = 36;
const MAX_URI_LENGTH: usize = 4096;
const MAX_VALUES_PER_SCOPE: usize = 32;

/// The UUID that ends a correlated invocations id, in lower case.
pub fn final_uuid(text: &str) -> Option<String> {
    let end = text.get(text.len().checked_sub(UUID_LENGTH)?..)?;
    uuid::Uuid::try_parse(end).ok().map(|uuid| uuid.to_string())
}

/// An instance's name as the history keeps it.
pub fn instance_label(name: &str) -> String {
    label(name.trim_matches('/'))
}

/// The values that a URI gives `scope`: from its authority, and from its query.
fn values(url: &Url, scope: &str) -> Vec<String> {
    let from_authority = match scope {
        "username" => url.username(),
        "host" => url.host_str().unwrap_or_default(),
        _ => "",
    };
    let from_query = url.query_pairs().filter(|(name, _)| name == scope).map(|(_, value)| value);
    let mut values = Vec::new();
    for value in [percent_decode_str(from_authority).decode_utf8_lossy()].into_iter().chain(from_query) {
        let value = label(&*value);
        if !value.is_empty() && !values.contains(&value) && values.len() < MAX_VALUES_PER_SCOPE {
            values.push(value);
        }
    }
    values
}

/// The user name in a correlated invocations id.
pub fn claimed_user(uri: &str) -> String {
    let Ok(url) = Url::parse(uri) else { return String::new() };
    values(&url, "username").into_iter().next().unwrap_or_default()
}

/// A correlated invocations id without its password. One that is cut still ends in its UUID.
fn keepable_correlated_id(id: &[u8]) -> String {
    let id = String::from_utf8_lossy(id);
    let id = without_password(&id);
    let ending = match final_uuid(&id) {
        Some(uuid) if id.len() > MAX_URI_LENGTH => format!("#{uuid}"),
        _ => String::new(),
    };
    label_within(&*id, MAX_URI_LENGTH - ending.len()) + &ending
}

/// Each index scope with each value that `uri` gives it, or with an empty one.
fn scopes_of(uri: &str, index_scopes: &[String]) -> Vec<(String, String)> {
    let url = Url::parse(uri).ok();
    let mut scopes = Vec::new();
    for scope in index_scopes {
        let values = url.as_ref().map(|url| values(url, scope)).unwrap_or_default();
        if values.is_empty() {
            scopes.push((scope.clone(), String::new()));
        }
        scopes.extend(values.into_iter().map(|value| (scope.clone(), value)));
    }
    scopes
}

/// What may be stored and handed on of a client's metadata: valid text of bounded length, without a password.
pub fn keepable(metadata: &RequestMetadata) -> RequestMetadata {
    let text = |text: &Bytes| Bytes::from(label(text));
    let tool_details = metadata
        .tool_details
        .as_ref()
        .map(|tool| ToolDetails { tool_name: text(&tool.tool_name), tool_version: text(&tool.tool_version) });
    RequestMetadata {
        tool_details,
        action_id: text(&metadata.action_id),
        tool_invocation_id: text(&metadata.tool_invocation_id),
        correlated_invocations_id: keepable_correlated_id(&metadata.correlated_invocations_id).into(),
        action_mnemonic: text(&metadata.action_mnemonic),
        target_id: text(&metadata.target_id),
        configuration_id: text(&metadata.configuration_id),
    }
}

impl Invocation {
    pub fn new(instance: &str, metadata: &RequestMetadata, index_scopes: &[String]) -> Self {
        let given = String::from_utf8_lossy(&metadata.correlated_invocations_id);
        let given = without_password(&given);
        let correlated = final_uuid(&given);
        if correlated.is_none() && !given.is_empty() {
            // The warning comes once, since buildbox-worker sends its own name here with every call.
            static WARNED: Once = Once::new();
            WARNED.call_once(|| tracing::warn!("ignoring a correlated invocations id that does not end in a UUID"));
        }
        let uri = if correlated.is_some() { &*given } else { "" };
        let tool = metadata.tool_details.clone().unwrap_or_default();
        Self {
            instance: instance_label(instance),
            id: label(&metadata.tool_invocation_id),
            correlated: correlated.unwrap_or_default(),
            uri: label_within(uri, MAX_URI_LENGTH),
            tool: label(tool.tool_name.trim_ascii()),
            tool_version: label(&tool.tool_version),
            scopes: scopes_of(uri, index_scopes),
        }
    }

    /// The scopes that have a value.
    pub fn indexed(&self) -> impl Iterator<Item = (&str, &str)> {
        self.scopes.iter().filter(|(_, value)| !value.is_empty()).map(|(scope, value)| (scope.as_str(), value.as_str()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn invocation(start: &str) -> Invocation {
        let id = format!("{start}#{}", uuid::Uuid::nil());
        Invocation::new(
            "",
            &RequestMetadata { correlated_invocations_id: id.into(), ..Default::default() },
            &["a".into()],
        )
    }

    #[test]
    fn labels_uris_and_values_are_cut_just_past_their_limits() {
        assert_eq!(label("x".repeat(700)), "x".repeat(700));
        let one = label("x".repeat(700) + "a");
        let other = label("x".repeat(700) + "b");
        assert!(one.len() == 700 && one != other);
        for (length, is_whole) in [(4096, true), (4097, false)] {
            let uri = invocation(&"x".repeat(length - 37)).uri;
            assert_eq!((uri.len(), final_uuid(&uri).is_some()), (4096, is_whole));
        }
        for count in [32, 33] {
            let query: Vec<_> = (0..count).map(|value| format!("a={value}")).collect();
            assert_eq!(invocation(&format!("ci://box?{}", query.join("&"))).scopes.len(), 32);
        }
    }
}
