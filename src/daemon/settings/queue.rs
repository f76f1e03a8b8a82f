//! The `[queue]` table.

use super::execution::{Text, Wait};
use super::{OneOrMore, Parsed};
use crate::base::time::DAY;
use crate::queue::config::{Acl, Bucket, Place, Sources};
use serde::Deserialize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Table {
    buckets: Listed,
    pub files: Vec<PathBuf>,
    pub repositories: Vec<PathBuf>,
    config_names: Option<OneOrMore<Text>>,
    refresh: Option<Parsed<Wait>>,
    timeout: Option<Parsed<Wait>>,
    json_times: Unit,
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Unit {
    #[default]
    Milliseconds,
    Microseconds,
}

#[derive(Default, Deserialize)]
#[serde(try_from = "Vec<BucketTable>")]
struct Listed(Vec<Arc<Bucket>>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BucketTable {
    name: String,
    #[serde(default)]
    acls: Vec<CheckedAcl>,
}

#[derive(Deserialize)]
#[serde(try_from = "AclTable")]
struct CheckedAcl(Acl);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AclTable {
    #[serde(default)]
    role: String,
    group: Option<String>,
    identity: Option<String>,
}

impl TryFrom<AclTable> for CheckedAcl {
    type Error = String;

    fn try_from(AclTable { role, group, identity }: AclTable) -> Result<Self, String> {
        Acl::new(&role, group.as_deref(), identity.as_deref()).map(Self)
    }
}

impl TryFrom<Vec<BucketTable>> for Listed {
    type Error = String;

    fn try_from(tables: Vec<BucketTable>) -> Result<Self, String> {
        let mut buckets = Vec::<Arc<Bucket>>::new();
        for BucketTable { name, acls } in tables {
            if buckets.iter().any(|earlier| earlier.name == name) {
                return Err(format!("the bucket {name:?} is listed twice"));
            }
            buckets.push(Bucket::new(&name, acls.into_iter().map(|CheckedAcl(acl)| acl).collect(), Arc::default())?);
        }
        Ok(Self(buckets))
    }
}

impl Table {
    pub fn options(self) -> crate::queue::Options {
        let usual = || ["buildyard.cfg", "cr-buildbucket.cfg", "buildbucket.cfg"].map(String::from).into();
        let names = self.config_names.map_or_else(usual, OneOrMore::texts);
        let absolute = |path: PathBuf| std::path::absolute(&path).unwrap_or(path);
        let repositories =
            self.repositories.into_iter().map(|path| Place::Repository { path: absolute(path), names: names.clone() });
        let places = self.files.into_iter().map(|path| Place::File(absolute(path))).chain(repositories).collect();
        crate::queue::Options {
            sources: Sources { buckets: self.buckets.0, places },
            refresh: self.refresh.map_or(Duration::from_secs(5), |Parsed(Wait(time))| time),
            timeout: self.timeout.map_or(DAY, |Parsed(Wait(time))| time),
            json_in_microseconds: self.json_times == Unit::Microseconds,
        }
    }
}
