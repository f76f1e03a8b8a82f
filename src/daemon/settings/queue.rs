//! The `[queue]` table.

use super::values;
use crate::base::time::DAY;
use crate::queue::config::{Acl, Bucket, BucketFile, Sources};
use serde::{Deserialize, Deserializer, de};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Table {
    #[serde(deserialize_with = "buckets")]
    buckets: Vec<Arc<Bucket>>,
    pub files: Vec<PathBuf>,
    pub repositories: Vec<PathBuf>,
    #[serde(deserialize_with = "values::texts")]
    config_names: Vec<String>,
    #[serde(deserialize_with = "values::timeout")]
    refresh: Duration,
    #[serde(deserialize_with = "values::timeout")]
    timeout: Duration,
    json_times: TimeUnit,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            buckets: Vec::new(),
            files: Vec::new(),
            repositories: Vec::new(),
            config_names: vec!["buildyard.cfg".into(), "cr-buildbucket.cfg".into(), "buildbucket.cfg".into()],
            refresh: Duration::from_secs(5),
            timeout: DAY,
            json_times: TimeUnit::Milliseconds,
        }
    }
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum TimeUnit {
    Milliseconds,
    Microseconds,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BucketTable {
    name: String,
    #[serde(default)]
    acls: Vec<CheckedAcl>,
}

/// An ACL that is checked as it is read, so that an error has the ACL's own line.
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

fn buckets<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Arc<Bucket>>, D::Error> {
    let mut buckets = Vec::<Arc<Bucket>>::new();
    for BucketTable { name, acls } in Vec::deserialize(deserializer)? {
        if buckets.iter().any(|earlier| earlier.name == name) {
            return Err(de::Error::custom(format!("the bucket {name:?} is listed twice")));
        }
        let acls = acls.into_iter().map(|CheckedAcl(acl)| acl).collect();
        buckets.push(Bucket::new(&name, acls, Arc::default()).map_err(de::Error::custom)?);
    }
    Ok(buckets)
}

impl Table {
    pub fn options(self) -> crate::queue::Options {
        let absolute = |path: PathBuf| std::path::absolute(&path).unwrap_or(path);
        let mut files = Vec::new();
        for path in self.files {
            files.push(BucketFile::Plain(absolute(path)));
        }
        for path in self.repositories {
            files.push(BucketFile::Repository { path: absolute(path), names: self.config_names.clone() });
        }
        crate::queue::Options {
            sources: Sources { buckets: self.buckets, files },
            refresh: self.refresh,
            timeout: self.timeout,
            json_in_microseconds: self.json_times == TimeUnit::Microseconds,
        }
    }
}
