//! Tokens. They are 256 random bits, so a fast hash is all that storing them needs.

use super::{Caller, Permissions};
use crate::base::clock::Clock;
use crate::base::text::quote;
use crate::base::time::timestamp;
use crate::proto::buildyard::Token;
use crate::storage::log::{self, Change, Store, Table};
use base64::Engine;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::sync::Arc;

const PREFIX: &[u8] = b"t";
/// It tells people and secret scanners what they have found.
const SECRET_PREFIX: &str = "byt_";
const MOST_TOKENS: usize = 10_000;
const MOST_GROUPS: usize = 32;
const LONGEST_NAME: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("there is a token named {0:?} already; revoke it first")]
    Exists(String),
    #[error("there is no token named {0:?}")]
    NotFound(String),
    #[error("there are {MOST_TOKENS} tokens, which is the limit")]
    TooMany,
    #[error(transparent)]
    Store(#[from] log::Error),
}

/// This is stored, under the token's name.
#[derive(Serialize, Deserialize)]
struct Stored {
    hash: [u8; 32],
    permissions: Permissions,
    groups: Vec<String>,
    created_ms: u64,
}

pub struct Tokens {
    store: Arc<Store>,
    clock: Clock,
    /// Each with the time of its creation. These hashes compare in constant time.
    by_hash: RwLock<HashMap<blake3::Hash, (Arc<Caller>, u64)>>,
    changing: tokio::sync::Mutex<()>,
}

fn entry(name: String, Stored { hash, permissions, groups, created_ms }: Stored) -> (blake3::Hash, (Arc<Caller>, u64)) {
    (hash.into(), (Caller::of_token(name, permissions, groups), created_ms))
}

fn check_name(name: &str, what: &str) -> Result<(), Error> {
    if name.contains(SECRET_PREFIX) && name.len() > 40 {
        return Err(Error::Invalid(format!("give the {what}'s name, not a token itself")));
    }
    if !(1..=LONGEST_NAME).contains(&name.len())
        || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._@-".contains(&byte))
    {
        return Err(Error::Invalid(format!(
            "{} cannot name a {what}: use 1 to {LONGEST_NAME} letters, digits and ._@-",
            quote(name)
        )));
    }
    Ok(())
}

impl Tokens {
    pub fn open(store: Arc<Store>, clock: Clock) -> Result<Self, log::Error> {
        let read = |item: Result<(Vec<u8>, _), log::Error>| {
            let (name, stored) = item?;
            Ok(entry(String::from_utf8_lossy(&name).into(), log::decode(AsRef::as_ref(&stored))?))
        };
        let by_hash = store.log.scan(Table::State, PREFIX, b"").map(read).collect::<Result<_, log::Error>>()?;
        Ok(Self { store, clock, by_hash: RwLock::new(by_hash), changing: Default::default() })
    }

    pub fn find(&self, secret: &[u8]) -> Option<Arc<Caller>> {
        let hash = blake3::hash(secret);
        self.by_hash.read().get(&hash).map(|(caller, _)| caller.clone()).filter(|caller| !caller.is_revoked())
    }

    pub fn count(&self) -> usize {
        self.by_hash.read().len()
    }

    pub fn list(&self) -> Vec<Token> {
        let token = |(caller, created_ms): &(Arc<Caller>, u64)| Token {
            name: caller.name.clone(),
            allow: caller.permissions.names(),
            groups: caller.groups.clone(),
            created: timestamp(*created_ms),
        };
        let mut tokens: Vec<_> = self.by_hash.read().values().map(token).collect();
        tokens.sort_by(|a, b| a.name.cmp(&b.name));
        tokens
    }

    fn named(&self, name: &str) -> Option<(blake3::Hash, Arc<Caller>)> {
        self.by_hash
            .read()
            .iter()
            .find(|(_, (caller, _))| caller.name == name)
            .map(|(hash, (caller, _))| (*hash, caller.clone()))
    }

    async fn write(&self, name: &str, stored: Option<&Stored>) -> Result<(), log::Error> {
        let change = Change { key: [PREFIX, name.as_bytes()].concat(), value: stored.map(log::encode) };
        self.store.change(vec![change]).outcome().await.map(drop)
    }

    /// Returns the secret. The caller must not drop this future, or memory and store could differ.
    pub async fn create(&self, Token { name, allow, mut groups, .. }: Token) -> Result<String, Error> {
        check_name(&name, "token")?;
        groups.iter().try_for_each(|group| check_name(group, "group"))?;
        groups.sort();
        groups.dedup();
        let permissions = allow.iter().map(|name| name.parse()).collect::<Result<_, _>>().map_err(Error::Invalid)?;
        let _one_at_a_time = self.changing.lock().await;
        match () {
            () if name == super::ANONYMOUS => {
                return Err(Error::Invalid(format!("{name:?} stands for callers without a token")));
            }
            () if groups.len() > MOST_GROUPS => {
                return Err(Error::Invalid(format!("a token may be in {MOST_GROUPS} groups")));
            }
            () if self.named(&name).is_some() => return Err(Error::Exists(name)),
            () if self.count() >= MOST_TOKENS => return Err(Error::TooMany),
            () => {}
        }
        let mut random = [0; 32];
        // The kernel fills up to 256 bytes in one call.
        rustix::rand::getrandom(&mut random, rustix::rand::GetRandomFlags::empty())
            .map_err(|error| log::Error::Io(error.to_string()))?;
        let secret = format!("{SECRET_PREFIX}{}", base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(random));
        let stored = Stored {
            hash: blake3::hash(secret.as_bytes()).into(),
            permissions,
            groups,
            created_ms: self.clock.now().as_millis() as u64,
        };
        self.write(&name, Some(&stored)).await?;
        self.by_hash.write().extend([entry(name, stored)]);
        Ok(secret)
    }

    /// If storing fails, the token stays listed so that this can be repeated, and is refused until a restart.
    pub async fn revoke(&self, name: String) -> Result<(), Error> {
        check_name(&name, "token")?;
        let _one_at_a_time = self.changing.lock().await;
        let Some((hash, caller)) = self.named(&name) else { return Err(Error::NotFound(name)) };
        caller.revoke();
        self.write(&name, None).await?;
        self.by_hash.write().remove(&hash);
        Ok(())
    }
}
