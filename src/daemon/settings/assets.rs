//! The `[assets]` table.

use super::values;
use crate::base::size::GIB;
use crate::cache::assets::{self, AllowedHost};
use serde::{Deserialize, Deserializer};
use std::path::PathBuf;
use std::time::Duration;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AssetsTable {
    #[serde(deserialize_with = "allowed_hosts")]
    allowed_hosts: Vec<AllowedHost>,
    #[serde(deserialize_with = "values::size")]
    max_size: u64,
    #[serde(deserialize_with = "values::timeout")]
    timeout: Duration,
    pub ca_certificate: Option<PathBuf>,
}

impl Default for AssetsTable {
    fn default() -> Self {
        Self { allowed_hosts: Vec::new(), max_size: 4 * GIB, timeout: Duration::from_mins(30), ca_certificate: None }
    }
}

fn allowed_hosts<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<AllowedHost>, D::Error> {
    values::one_or_more(deserializer, str::parse)
}

impl AssetsTable {
    pub fn options(self) -> assets::Options {
        let Self { allowed_hosts, max_size, timeout, ca_certificate } = self;
        assets::Options { allowed_hosts, max_size, timeout, ca_certificate }
    }
}
