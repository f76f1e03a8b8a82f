//! An action, as one invocation met it: in a lookup, an execution or an execution log.

use super::key::{Key, action_key};

#[derive(Clone, Copy, Default)]
pub struct Sighting<'a> {
    pub instance: &'a str,
    pub invocation: &'a str,
    pub target: &'a str,
    pub mnemonic: &'a str,
    /// The hash in the action's digest. It is empty if the client made no digest.
    pub hash: &'a [u8],
    /// The size in the action's digest.
    pub size: u64,
    pub time_ms: u64,
}

impl Sighting<'_> {
    /// The key of the action's row.
    pub fn key(&self) -> Key {
        action_key(self.instance, self.hash)
    }

    /// The action's digest as HASH/SIZE, or nothing.
    pub fn digest_text(&self) -> String {
        if self.hash.is_empty() { String::new() } else { format!("{}/{}", const_hex::encode(self.hash), self.size) }
    }
}
