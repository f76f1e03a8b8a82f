//! Links between the pages.

use crate::insight::CacheLookup;
use maud::Render;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, utf8_percent_encode};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// A URL of ours, in which a client's text cannot become anything but one segment or one value.
pub struct Link(String);

fn encode(text: &str) -> PercentEncode<'_> {
    utf8_percent_encode(text, ESCAPED)
}

impl Link {
    pub fn to(segments: &[&str]) -> Self {
        Self(segments.iter().map(|segment| format!("/{}", encode(segment))).collect())
    }

    /// A link from a request's own path. It begins with one slash, since two would lead to another host.
    pub fn from_encoded_path(path: &str) -> Self {
        Self(format!("/{}", path.trim_start_matches('/')))
    }

    /// A link to `/ui/PAGE/[FUNCTION/]HASH/SIZE`.
    pub fn digest(page: &str, digest: impl ToString) -> Self {
        let digest = digest.to_string();
        let mut segments = vec!["ui", page];
        segments.extend(digest.split('/'));
        Self::to(&segments)
    }

    pub fn builds() -> Self {
        Self::to(&["ui", "builds"])
    }

    pub fn invocation(id: &str) -> Self {
        Self::to(&["invocations", id])
    }

    pub fn execution(id: &str) -> Self {
        Self::to(&["ui", "executions", id])
    }

    pub fn queued_build(id: &str) -> Self {
        Self::to(&["ui", "queue", id])
    }

    /// A link to the action of a lookup. It carries what the cache does not know of that action.
    pub fn looked_up_action(invocation_id: &str, lookup: &CacheLookup) -> Self {
        Self::digest("actions", &lookup.action)
            .with("instance", &lookup.instance)
            .with("invocation", invocation_id)
            .with("target", &lookup.target)
            .with("mnemonic", &lookup.mnemonic)
    }

    /// A link to a blob as text, with `name` as its title.
    pub fn text(digest: impl ToString, name: &str) -> Self {
        Self::digest("text", digest).with("name", name)
    }

    /// A link that downloads a blob as a file of this name.
    pub fn download(digest: impl ToString, name: &str) -> Self {
        Self::digest("blobs", digest).with("name", name)
    }

    /// Adds a parameter, unless its value is empty.
    pub fn with(self, name: &str, value: impl ToString) -> Self {
        let value = value.to_string();
        if value.is_empty() {
            return self;
        }
        let separator = if self.0.contains('?') { '&' } else { '?' };
        Self(format!("{}{separator}{}={}", self.0, encode(name), encode(&value)))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Render for Link {
    fn render_to(&self, buffer: &mut String) {
        self.0.render_to(buffer);
    }
}
