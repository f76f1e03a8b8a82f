//! Who is calling, and what they may do. docs/access.md is its manual.
//!
//! `permission` says which permissions a kind of call needs, `caller` is someone who has permissions, and `tokens`
//! stores the tokens. [`Access`], in this file, finds the caller of each call and admits or refuses it.

mod caller;
mod permission;
#[cfg(test)]
mod tests;
pub mod tokens;

pub use caller::{Caller, Peer, Refusal};
pub use permission::{Need, Permission, Permissions};

use crate::base::clock::Clock;
use crate::storage::log::{self, Store};
use caller::{ADMIN_SOCKET, ANONYMOUS};
use parking_lot::RwLock;
use std::sync::Arc;
use tokens::Tokens;

pub struct Options {
    /// What anonymous callers may do. `None` leaves that to the daemon's [`Reach`].
    pub anonymous: Option<Permissions>,
    /// The callers that client certificates stand for. Each is named for its certificate's subject.
    pub certificates: Vec<Arc<Caller>>,
    /// The names by which browsers may reach us.
    pub allowed_hosts: Vec<String>,
}

/// From where the daemon's listeners can be reached.
#[derive(Clone, Copy)]
pub enum Reach {
    /// Every listener is local.
    ThisMachine,
    Network,
}

/// The settings in force, which a reload replaces.
struct Rules {
    anonymous: Arc<Caller>,
    certificates: Vec<Arc<Caller>>,
    allowed_hosts: Vec<String>,
}

impl Rules {
    fn new(options: Options, reach: Reach) -> Self {
        let permissions = options.anonymous.unwrap_or_else(|| match reach {
            Reach::ThisMachine => [Permission::Read, Permission::Write, Permission::Execute].into_iter().collect(),
            Reach::Network => Permissions::default(),
        });
        Self {
            anonymous: Caller::new(ANONYMOUS.into(), permissions, Vec::new()),
            certificates: options.certificates,
            allowed_hosts: options.allowed_hosts,
        }
    }

    /// The caller that a certificate with these names stands for. One that is not listed is anonymous.
    fn caller_of_certificate(&self, names: &[String]) -> &Arc<Caller> {
        let is_named = |listed: &&Arc<Caller>| names.iter().any(|name| name.eq_ignore_ascii_case(&listed.name));
        self.certificates.iter().find(is_named).unwrap_or(&self.anonymous)
    }
}

pub struct Access {
    pub tokens: Tokens,
    admin: Arc<Caller>,
    reach: Reach,
    rules: RwLock<Rules>,
}

impl Access {
    pub fn open(store: Arc<Store>, options: Options, reach: Reach, clock: Clock) -> Result<Self, log::Error> {
        Ok(Self {
            tokens: Tokens::open(store, clock)?,
            admin: Caller::new(ADMIN_SOCKET.into(), [Permission::Admin].into_iter().collect(), Vec::new()),
            reach,
            rules: RwLock::new(Rules::new(options, reach)),
        })
    }

    /// Puts new settings in force. The open calls of those whose rights change are ended.
    pub fn reload(&self, options: Options) {
        let mut new_rules = Rules::new(options, self.reach);
        let mut rules = self.rules.write();
        for old in rules.certificates.iter().chain([&rules.anonymous]) {
            let mut new_callers = new_rules.certificates.iter_mut().chain([&mut new_rules.anonymous]);
            match new_callers.find(|new| new.is_same_as(old)) {
                // Open calls hold the old caller, so it is the one that a later reload must revoke.
                Some(new) => *new = old.clone(),
                None => old.revoke(),
            }
        }
        *rules = new_rules;
    }

    /// Finds the caller of a call, and checks that it may do what the call needs.
    pub fn admit(&self, peer: &Peer, token: Option<&[u8]>, need: Need) -> Result<Arc<Caller>, Refusal> {
        let caller = match (peer, token) {
            (Peer::Admin, _) => self.admin.clone(),
            (Peer::Deputy(caller), _) => {
                caller.require_unrevoked()?;
                caller.clone()
            }
            (_, Some(token)) => self.tokens.find(token).ok_or(Refusal::WrongToken)?,
            (Peer::Tls(names), None) => self.rules.read().caller_of_certificate(names).clone(),
            (Peer::Loopback | Peer::Unknown, None) => self.rules.read().anonymous.clone(),
        };
        match caller.permissions.lacking(need) {
            None => Ok(caller),
            Some(permission) if caller.name == ANONYMOUS && caller.permissions == Permissions::default() => {
                Err(Refusal::Unidentified(permission))
            }
            Some(permission) => Err(Refusal::Denied { permission, caller: caller.name.clone() }),
        }
    }

    /// What anonymous callers may do.
    pub fn anonymous(&self) -> Permissions {
        self.rules.read().anonymous.permissions
    }

    pub fn allows_host(&self, host: &str) -> bool {
        self.rules.read().allowed_hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(host))
    }

    /// The line for `status` if tokens keep nobody from writing, or if nobody can get in.
    pub fn warning(&self) -> Option<String> {
        let anonymous = self.anonymous();
        let has_tokens = self.tokens.count() > 0;
        if has_tokens && anonymous.meet(Need::WriteBlobs) {
            let names = anonymous.names().join(", ");
            return Some(format!(
                "tokens exist, but anonymous callers can still write (they have {names}); set auth.anonymous"
            ));
        }
        if !has_tokens && anonymous == Permissions::default() && self.rules.read().certificates.is_empty() {
            return Some(
                "only the admin socket lets anyone in; run `buildyard token create`, or set auth.anonymous".into(),
            );
        }
        None
    }
}
