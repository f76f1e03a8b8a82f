//! The `[auth]` and `[connections]` tables.

use super::execution::{Count, Text, Wait};
use super::{OneOrMore, Parsed};
use crate::access::{self, Caller, Permission};
use crate::daemon::connections::ConnectionLimits;
use serde::Deserialize;
use std::time::Duration;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuthTable {
    anonymous: Option<OneOrMore<Permission>>,
    certificates: Vec<Certificate>,
    allowed_hosts: OneOrMore<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Certificate {
    subject: String,
    allow: OneOrMore<Permission>,
    #[serde(default)]
    groups: OneOrMore<Text>,
}

impl AuthTable {
    pub fn options(self) -> access::Options {
        let caller = |Certificate { subject, allow, groups }| {
            // As openssl prints it.
            let subject = subject.strip_prefix("CN=").unwrap_or(&subject).into();
            Caller::new(subject, allow.0.into_iter().collect(), groups.texts())
        };
        access::Options {
            anonymous: self.anonymous.map(|given| given.0.into_iter().collect()),
            certificates: self.certificates.into_iter().map(caller).collect(),
            allowed_hosts: self.allowed_hosts.texts(),
        }
    }

    pub fn has_certificates(&self) -> bool {
        !self.certificates.is_empty()
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ConnectionsTable {
    max: Option<Parsed<Count<1, 1_000_000>>>,
    idle_timeout: Option<Parsed<Wait>>,
}

impl ConnectionsTable {
    pub fn limits(self) -> ConnectionLimits {
        ConnectionLimits {
            max: self.max.map_or(10_000, |Parsed(Count(max))| max),
            idle_timeout: self.idle_timeout.map_or(Duration::from_secs(600), |Parsed(Wait(time))| time),
        }
    }
}
