//! Who is calling, and what they may do. docs/access.md is its manual.

mod permission;
#[cfg(test)]
mod tests;
pub mod tokens;

pub use permission::{Need, Permission, Permissions};

use crate::base::clock::Clock;
use crate::storage::log::{self, Store};
use parking_lot::RwLock;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use tokens::Tokens;

const ANONYMOUS: &str = "anonymous";
/// No token can have this name.
const ADMIN_SOCKET: &str = "socket:admin";

pub struct Options {
    /// `None` leaves it to the listeners.
    pub anonymous: Option<Permissions>,
    /// Each is named for its subject.
    pub certificates: Vec<Arc<Caller>>,
    /// Names by which browsers may reach us.
    pub allowed_hosts: Vec<String>,
}

pub struct Caller {
    /// As the writer of results.
    pub name: String,
    pub permissions: Permissions,
    pub groups: Vec<String>,
    is_token: bool,
    revoked: AtomicBool,
}

impl Caller {
    pub fn new(name: String, permissions: Permissions, groups: Vec<String>) -> Arc<Self> {
        Arc::new(Self { name, permissions, groups, is_token: false, revoked: false.into() })
    }

    fn of_token(name: String, permissions: Permissions, groups: Vec<String>) -> Arc<Self> {
        Arc::new(Self { name, permissions, groups, is_token: true, revoked: false.into() })
    }

    /// As the queue's ACLs name it.
    pub fn identity(&self) -> String {
        match self.name.as_str() {
            ANONYMOUS => format!("{ANONYMOUS}:{ANONYMOUS}"),
            ADMIN_SOCKET => ADMIN_SOCKET.into(),
            name => format!("user:{name}"),
        }
    }

    fn revoke(&self) {
        self.revoked.store(true, Relaxed);
    }

    fn is_revoked(&self) -> bool {
        self.revoked.load(Relaxed)
    }

    /// For calls that go on for long.
    pub fn require_unrevoked(&self) -> Result<(), Refusal> {
        if self.is_revoked() { Err(if self.is_token { Refusal::WrongToken } else { Refusal::Changed }) } else { Ok(()) }
    }
}

/// What a connection itself proves.
#[derive(Clone)]
pub enum Peer {
    Admin,
    /// Plain TCP to a loopback address.
    Loopback,
    /// TLS, with the names in a verified certificate if there is one.
    Tls(Arc<[String]>),
    /// A program that we have started on this caller's behalf.
    Deputy(Arc<Caller>),
    Unknown,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Refusal {
    #[error("the token is wrong or has been revoked")]
    WrongToken,
    #[error("the Authorization header must be Bearer TOKEN, or Basic with the token as the password")]
    WrongHeader,
    #[error("this needs a token or a client certificate with the permission `{0}`")]
    Unidentified(Permission),
    #[error("this needs the permission `{permission}`, which {}", if caller == ANONYMOUS { "the setting auth.anonymous does not give".into() } else { format!("{caller:?} does not have") })]
    Denied { permission: Permission, caller: String },
    #[error("a reload has changed what this caller may do; call again")]
    Changed,
    #[error("{0}")]
    Browser(String),
}

impl Refusal {
    /// Whether other credentials are called for, rather than other rights.
    pub fn is_unauthenticated(&self) -> bool {
        matches!(self, Self::WrongToken | Self::WrongHeader | Self::Unidentified(_))
    }
}

pub struct Access {
    pub tokens: Tokens,
    admin: Arc<Caller>,
    /// Whether every listener is.
    is_local: bool,
    rules: RwLock<(Arc<Caller>, Options)>,
}

fn rules(options: Options, is_local: bool) -> (Arc<Caller>, Options) {
    let usual =
        || [Permission::Read, Permission::Write, Permission::Execute].into_iter().filter(|_| is_local).collect();
    (Caller::new(ANONYMOUS.into(), options.anonymous.unwrap_or_else(usual), Vec::new()), options)
}

impl Access {
    pub fn open(store: Arc<Store>, options: Options, is_local: bool, clock: Clock) -> Result<Self, log::Error> {
        let admin = Caller::new(ADMIN_SOCKET.into(), [Permission::Admin].into_iter().collect(), Vec::new());
        Ok(Self { tokens: Tokens::open(store, clock)?, admin, is_local, rules: RwLock::new(rules(options, is_local)) })
    }

    /// The open calls of those whose rights change are ended.
    pub fn reload(&self, options: Options) {
        let (mut new, mut current) = (rules(options, self.is_local), self.rules.write());
        for old in current.1.certificates.iter().chain([&current.0]) {
            let is_same = |new: &&mut Arc<Caller>| {
                (&new.name, new.permissions, &new.groups) == (&old.name, old.permissions, &old.groups)
            };
            match new.1.certificates.iter_mut().chain([&mut new.0]).find(is_same) {
                Some(new) => *new = old.clone(),
                None => old.revoke(),
            }
        }
        *current = new;
    }

    pub fn admit(&self, peer: &Peer, token: Option<&[u8]>, need: Need) -> Result<Arc<Caller>, Refusal> {
        let caller = match (peer, token) {
            (Peer::Admin, _) => self.admin.clone(),
            (Peer::Deputy(caller), _) => caller.require_unrevoked().map(|()| caller.clone())?,
            (_, Some(token)) => self.tokens.find(token).ok_or(Refusal::WrongToken)?,
            (Peer::Tls(names), None) => {
                let (anonymous, options) = &*self.rules.read();
                let is_named = |listed: &&Arc<Caller>| names.iter().any(|name| name.eq_ignore_ascii_case(&listed.name));
                options.certificates.iter().find(is_named).unwrap_or(anonymous).clone()
            }
            (Peer::Loopback | Peer::Unknown, None) => self.rules.read().0.clone(),
        };
        match caller.permissions.lacking(need) {
            None => Ok(caller),
            Some(permission) if caller.name == ANONYMOUS && caller.permissions == Permissions::default() => {
                Err(Refusal::Unidentified(permission))
            }
            Some(permission) => Err(Refusal::Denied { permission, caller: caller.name.clone() }),
        }
    }

    pub fn anonymous(&self) -> Permissions {
        self.rules.read().0.permissions
    }

    pub fn allows_host(&self, host: &str) -> bool {
        self.rules.read().1.allowed_hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(host))
    }

    pub fn warning(&self) -> Option<String> {
        let (anonymous, has_tokens) = (self.anonymous(), self.tokens.count() > 0);
        if has_tokens && anonymous.meet(Need::WriteBlobs) {
            let may = anonymous.names().join(", ");
            return Some(format!(
                "tokens exist, but anonymous callers can still write (they have {may}); set auth.anonymous"
            ));
        }
        let is_closed =
            !has_tokens && anonymous == Permissions::default() && self.rules.read().1.certificates.is_empty();
        is_closed
            .then(|| "only the admin socket lets anyone in; run `buildyard token create`, or set auth.anonymous".into())
    }
}
