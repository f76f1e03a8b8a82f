//! Tokens. They are 256 random bits, so a fast hash is all that storing them needs.

use super::caller::{ANONYMOUS, Caller};
use super::permission::Permissions;
use crate::base::clock::Clock;
use crate::base::text::quote;
use crate::base::time::timestamp;
use crate::proto::buildyard::Token;
use crate::storage::log::{self, StateSpace, Store, Stored, Table};
use base64::Engine;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::sync::Arc;

/// Each token by its name.
const TOKENS: Table<&str, StoredToken> = Table::state(StateSpace::Tokens);
/// What every secret begins with. It tells people and secret scanners what they have found.
const SECRET_PREFIX: &str = "byt_";
const MAX_TOKENS: usize = 10_000;
const MAX_GROUPS: usize = 32;
const MAX_NAME_LENGTH: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("there is a token named {0:?} already; revoke it first")]
    Exists(String),
    #[error("there is no token named {0:?}")]
    NotFound(String),
    #[error("there are {MAX_TOKENS} tokens, which is the limit")]
    TooMany,
    #[error(transparent)]
    Store(#[from] log::Error),
}

#[derive(Serialize, Deserialize)]
struct StoredToken {
    /// The hash of the secret.
    hash: [u8; 32],
    permissions: Permissions,
    groups: Vec<String>,
    created_ms: u64,
}

impl Stored for StoredToken {
    const VERSION: u8 = 1;
}

/// A token in memory.
struct KnownToken {
    caller: Arc<Caller>,
    created_ms: u64,
}

/// All tokens. They are in memory, and each change is written through to the store.
pub struct Tokens {
    store: Arc<Store>,
    clock: Clock,
    /// The tokens by the hashes of their secrets. These hashes compare in constant time.
    by_hash: RwLock<HashMap<blake3::Hash, KnownToken>>,
    /// Held from a change's checks until it is durable.
    changing: tokio::sync::Mutex<()>,
}

/// Checks the name of a token or a group; `what` says which.
fn check_name(name: &str, what: &str) -> Result<(), Error> {
    // The other message would repeat the secret.
    if name.contains(SECRET_PREFIX) && name.len() > 40 {
        return Err(Error::Invalid(format!("give the {what}'s name, not a token itself")));
    }
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._@-".contains(&byte);
    if !(1..=MAX_NAME_LENGTH).contains(&name.len()) || !name.bytes().all(is_allowed) {
        return Err(Error::Invalid(format!(
            "{} cannot name a {what}: use 1 to {MAX_NAME_LENGTH} letters, digits and ._@-",
            quote(name)
        )));
    }
    Ok(())
}

fn new_secret() -> Result<String, log::Error> {
    let mut random = [0; 32];
    // The kernel fills up to 256 bytes in one call.
    rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::empty())
        .map_err(|error| log::Error::Io(error.to_string()))?;
    Ok(format!("{SECRET_PREFIX}{}", base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(random)))
}

impl Tokens {
    pub fn open(store: Arc<Store>, clock: Clock) -> Result<Self, log::Error> {
        let tokens = Self { store, clock, by_hash: RwLock::default(), changing: Default::default() };
        for row in TOKENS.scan(&tokens.store.log) {
            let row = row?;
            // A damaged token has been reported, and admits nobody.
            if let Ok(name) = row.key()
                && let Ok(stored) = row.value()
            {
                tokens.remember(name.into(), stored);
            }
        }
        Ok(tokens)
    }

    fn remember(&self, name: String, stored: StoredToken) {
        let caller = Caller::of_token(name, stored.permissions, stored.groups);
        self.by_hash.write().insert(stored.hash.into(), KnownToken { caller, created_ms: stored.created_ms });
    }

    /// The caller that a secret stands for, unless its token is unknown or revoked.
    pub fn find(&self, secret: &[u8]) -> Option<Arc<Caller>> {
        let hash = blake3::hash(secret);
        let caller = self.by_hash.read().get(&hash)?.caller.clone();
        if caller.is_revoked() { None } else { Some(caller) }
    }

    pub fn count(&self) -> usize {
        self.by_hash.read().len()
    }

    /// All tokens in the order of their names, without their secrets.
    pub fn list(&self) -> Vec<Token> {
        let mut tokens = Vec::new();
        for KnownToken { caller, created_ms } in self.by_hash.read().values() {
            tokens.push(Token {
                name: caller.name.clone(),
                allow: caller.permissions.names(),
                groups: caller.groups.clone(),
                created: timestamp(*created_ms),
            });
        }
        tokens.sort_by(|a, b| a.name.cmp(&b.name));
        tokens
    }

    /// The hash and the caller of the token with this name.
    fn named(&self, name: &str) -> Option<(blake3::Hash, Arc<Caller>)> {
        let by_hash = self.by_hash.read();
        let (hash, token) = by_hash.iter().find(|(_, token)| token.caller.name == name)?;
        Some((*hash, token.caller.clone()))
    }

    /// Makes a token, and returns its secret. The caller must not drop this future, or memory and store could differ.
    pub async fn create(&self, token: Token) -> Result<String, Error> {
        let Token { name, allow, mut groups, .. } = token;
        check_name(&name, "token")?;
        for group in &groups {
            check_name(group, "group")?;
        }
        groups.sort();
        groups.dedup();
        let permissions = allow.iter().map(|name| name.parse()).collect::<Result<_, _>>().map_err(Error::Invalid)?;

        let _one_at_a_time = self.changing.lock().await;
        if name == ANONYMOUS {
            return Err(Error::Invalid(format!("{name:?} stands for callers without a token")));
        }
        if groups.len() > MAX_GROUPS {
            return Err(Error::Invalid(format!("a token may be in {MAX_GROUPS} groups")));
        }
        if self.named(&name).is_some() {
            return Err(Error::Exists(name));
        }
        if self.count() >= MAX_TOKENS {
            return Err(Error::TooMany);
        }
        let secret = new_secret()?;
        let hash = blake3::hash(secret.as_bytes()).into();
        let stored = StoredToken { hash, permissions, groups, created_ms: self.clock.now().as_millis() as u64 };
        self.store.put(TOKENS.key(&name), &stored).outcome().await?;
        self.remember(name, stored);
        Ok(secret)
    }

    /// Revokes a token. If storing that fails, the token stays listed so that this can be repeated, and is refused
    /// until a restart.
    pub async fn revoke(&self, name: String) -> Result<(), Error> {
        check_name(&name, "token")?;
        let _one_at_a_time = self.changing.lock().await;
        let Some((hash, caller)) = self.named(&name) else { return Err(Error::NotFound(name)) };
        caller.revoke();
        self.store.remove([TOKENS.key(&name)]).outcome().await?;
        self.by_hash.write().remove(&hash);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::Permission;

    #[test]
    fn a_token_keeps_its_bytes() {
        let permissions = [Permission::Read, Permission::Admin].into_iter().collect();
        let token = StoredToken { hash: [7; 32], permissions, groups: vec!["g".into()], created_ms: 5 };
        log::assert_stored_as(&token, &format!("01 {} 11 010167 05", "07".repeat(32)));
    }
}
