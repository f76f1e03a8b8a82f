//! Who is calling: what a connection proves, the caller that it is admitted as, and why it may be refused.

use super::permission::{Permission, Permissions};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The name of callers who have neither a token nor a listed certificate.
pub const ANONYMOUS: &str = "anonymous";
/// The name of callers on the admin socket. No token can have it.
pub const ADMIN_SOCKET: &str = "socket:admin";

/// Someone with a name and rights. All calls of one token or certificate share one, so a revocation reaches them.
pub struct Caller {
    /// The name that results show as their writer.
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

    pub(super) fn of_token(name: String, permissions: Permissions, groups: Vec<String>) -> Arc<Self> {
        Arc::new(Self { name, permissions, groups, is_token: true, revoked: false.into() })
    }

    /// The caller as the queue's ACLs name it.
    pub fn identity(&self) -> String {
        match self.name.as_str() {
            ANONYMOUS => format!("{ANONYMOUS}:{ANONYMOUS}"),
            ADMIN_SOCKET => ADMIN_SOCKET.into(),
            name => format!("user:{name}"),
        }
    }

    /// Whether both have the same name and the same rights.
    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        self.name == other.name && self.permissions == other.permissions && self.groups == other.groups
    }

    pub(super) fn revoke(&self) {
        self.revoked.store(true, Relaxed);
    }

    pub(super) fn is_revoked(&self) -> bool {
        self.revoked.load(Relaxed)
    }

    /// Checks that the caller still has the rights that it was admitted with. Calls that go on for long repeat this.
    pub fn require_unrevoked(&self) -> Result<(), Refusal> {
        if !self.is_revoked() {
            Ok(())
        } else if self.is_token {
            Err(Refusal::WrongToken)
        } else {
            Err(Refusal::Changed)
        }
    }
}

/// What a connection itself proves.
#[derive(Clone)]
pub enum Peer {
    /// The admin socket.
    Admin,
    /// Plain TCP to a loopback address.
    Loopback,
    /// TLS, with the names in a verified certificate if there is one.
    Tls(Arc<[String]>),
    /// A program that we have started on this caller's behalf.
    Deputy(Arc<Caller>),
    Unknown,
}

/// Why a call is not admitted.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Refusal {
    #[error("the token is wrong or has been revoked")]
    WrongToken,
    #[error("the Authorization header must be Bearer TOKEN, or Basic with the token as the password")]
    WrongHeader,
    #[error("this needs a token or a client certificate with the permission `{0}`")]
    Unidentified(Permission),
    #[error("this needs the permission `{permission}`, which {}", describe_lack(caller))]
    Denied { permission: Permission, caller: String },
    #[error("a reload has changed what this caller may do; call again")]
    Changed,
    #[error("{0}")]
    Browser(String),
}

fn describe_lack(caller: &str) -> String {
    if caller == ANONYMOUS {
        "the setting auth.anonymous does not give".into()
    } else {
        format!("{caller:?} does not have")
    }
}

impl Refusal {
    /// Whether other credentials are called for, rather than other rights.
    pub fn is_unauthenticated(&self) -> bool {
        matches!(self, Self::WrongToken | Self::WrongHeader | Self::Unidentified(_))
    }
}
