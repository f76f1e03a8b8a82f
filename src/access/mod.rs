//! Who is calling, and what they may do.

mod permission;

pub use permission::{Need, Permission, Permissions};

use std::sync::Arc;

pub struct Options {
    pub anonymous: Permissions,
}

pub struct Caller {
    /// As the writer of results.
    pub name: String,
    pub permissions: Permissions,
}

/// What a connection itself proves.
#[derive(Clone)]
pub enum Peer {
    Unknown,
    Admin,
}

pub struct Access {
    anonymous: Arc<Caller>,
    admin: Arc<Caller>,
}

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("this needs the permission `{0}`, which the setting auth.anonymous does not give")]
    Denied(Permission),
}

impl Access {
    pub fn new(options: &Options) -> Self {
        let caller = |name: &str, permissions| Arc::new(Caller { name: name.into(), permissions });
        Self {
            anonymous: caller("anonymous", options.anonymous),
            admin: caller("admin", [Permission::Admin].into_iter().collect()),
        }
    }

    pub fn admit(&self, peer: &Peer, need: Need) -> Result<Arc<Caller>, Refusal> {
        let caller = match peer {
            Peer::Unknown => &self.anonymous,
            Peer::Admin => &self.admin,
        };
        caller.permissions.lacking(need).map_or(Ok(caller.clone()), |lacking| Err(Refusal::Denied(lacking)))
    }
}
