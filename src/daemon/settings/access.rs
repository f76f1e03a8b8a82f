//! The `[auth]` and `[connections]` tables.

use super::values;
use crate::access::{self, Caller, Permission, Permissions};
use serde::{Deserialize, Deserializer};
use std::time::Duration;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuthTable {
    #[serde(deserialize_with = "anonymous")]
    anonymous: Option<Permissions>,
    certificates: Vec<Certificate>,
    #[serde(deserialize_with = "values::texts")]
    allowed_hosts: Vec<String>,
}

/// What a client certificate with this subject may do.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Certificate {
    subject: String,
    #[serde(deserialize_with = "permissions")]
    allow: Permissions,
    #[serde(default, deserialize_with = "values::texts")]
    groups: Vec<String>,
}

fn permissions<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Permissions, D::Error> {
    let listed = values::one_or_more(deserializer, str::parse::<Permission>)?;
    Ok(listed.into_iter().collect())
}

fn anonymous<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Permissions>, D::Error> {
    permissions(deserializer).map(Some)
}

impl AuthTable {
    pub fn options(self) -> access::Options {
        let caller = |Certificate { subject, allow, groups }| {
            // openssl prints a subject with this prefix.
            let subject = subject.strip_prefix("CN=").unwrap_or(&subject);
            Caller::new(subject.into(), allow, groups)
        };
        access::Options {
            anonymous: self.anonymous,
            certificates: self.certificates.into_iter().map(caller).collect(),
            allowed_hosts: self.allowed_hosts,
        }
    }

    pub fn has_certificates(&self) -> bool {
        !self.certificates.is_empty()
    }
}

/// The limits on connections.
#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ConnectionsTable {
    #[serde(deserialize_with = "values::count::<_, 1, 1_000_000>")]
    pub max: usize,
    #[serde(deserialize_with = "values::timeout")]
    pub idle_timeout: Duration,
}

impl Default for ConnectionsTable {
    fn default() -> Self {
        Self { max: 10_000, idle_timeout: Duration::from_mins(10) }
    }
}
