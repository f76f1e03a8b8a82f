//! Instance names, checked on the way in.

use super::Error;
use crate::base::text::quote;

const MAX_LENGTH: usize = 1024;
/// Words that mark where an instance name ends in a resource name.
const KEYWORDS: [&str; 7] =
    ["blobs", "uploads", "actions", "actionResults", "operations", "capabilities", "compressed-blobs"];

/// A Remote Execution API instance name. It may be empty, and may hold slashes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Instance(String);

impl Instance {
    /// Checks a name. Slashes at either end are dropped, since resource names and URLs cannot tell them apart.
    pub fn parse(name: &str) -> Result<Self, Error> {
        let wrong = |why: String| Err(Error::Invalid(format!("the instance name {} {why}", quote(name))));
        if name.len() > MAX_LENGTH {
            return wrong(format!("is longer than {MAX_LENGTH} bytes"));
        }
        if name.contains(char::is_control) {
            return wrong("holds a control character".into());
        }
        match name.split('/').find(|segment| KEYWORDS.contains(segment)) {
            Some(keyword) => wrong(format!("holds the reserved word {keyword:?}")),
            None => Ok(Self(name.trim_matches('/').into())),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// What a resource name begins with: the name and a slash, or nothing for the empty name.
    pub fn prefix(&self) -> String {
        if self.0.is_empty() { String::new() } else { format!("{}/", self.0) }
    }
}
