//! The buckets that are listed, and who may do what in each.
//!
//! `bucket` is one bucket with its ACL. `sources` reads them from Buildbucket's files, whose syntax `text` parses. This
//! file merges all lists into one.

mod bucket;
mod sources;
mod text;

pub use bucket::{Acl, Bucket};
pub use sources::BucketFile;

use super::Error;
use super::build::Role;
use crate::access::{Caller, Need};
use parking_lot::{Mutex, RwLock};
use sources::FileContent;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

/// Where buckets are listed.
#[derive(Clone, Default)]
pub struct Sources {
    /// The buckets of the settings.
    pub buckets: Vec<Arc<Bucket>>,
    pub files: Vec<BucketFile>,
}

/// The sources, and what has been read of them.
#[derive(Default)]
struct LoadedSources {
    sources: Sources,
    /// What each file held when it could last be read.
    last_good: HashMap<BucketFile, FileContent>,
}

impl LoadedSources {
    /// Reads the files that have changed. Returns a warning for each that cannot be read.
    fn read_files(&mut self) -> Vec<String> {
        let files = &self.sources.files;
        self.last_good.retain(|file, _| files.contains(file));
        let mut warnings = Vec::new();
        for file in files {
            let known_revision = self.last_good.get(file).map(|content| content.source.revision.as_str());
            match file.read(known_revision) {
                Ok(None) => {}
                Ok(Some(content)) => {
                    self.last_good.insert(file.clone(), content);
                }
                Err(why) => {
                    let path = file.path().display();
                    warnings.push(format!("cannot read the buckets of {path}, so its earlier ones stay: {why}"));
                }
            }
        }
        warnings
    }
}

/// All listed buckets.
#[derive(Default)]
pub struct Buckets {
    /// It is locked for the whole of a refresh.
    loaded: Mutex<LoadedSources>,
    by_name: RwLock<BTreeMap<String, Arc<Bucket>>>,
    warnings: Mutex<Vec<String>>,
}

impl Buckets {
    /// Reads the files again, those of `new_sources` if it is given. It waits for the disk.
    pub fn refresh(&self, new_sources: Option<Sources>) {
        let mut loaded = self.loaded.lock();
        if let Some(sources) = new_sources {
            loaded.sources = sources;
        }
        let mut warnings = loaded.read_files();
        let by_name = self.merge(&loaded, &mut warnings);
        *self.by_name.write() = by_name;
        let earlier_warnings = std::mem::replace(&mut *self.warnings.lock(), warnings.clone());
        for warning in warnings {
            if !earlier_warnings.contains(&warning) {
                tracing::warn!("{warning}");
            }
        }
    }

    /// The buckets of the settings and of the files. Each further bucket of a name gets a warning.
    fn merge(&self, loaded: &LoadedSources, warnings: &mut Vec<String>) -> BTreeMap<String, Arc<Bucket>> {
        let mut by_name = BTreeMap::new();
        for bucket in &loaded.sources.buckets {
            by_name.insert(bucket.name.clone(), bucket.clone());
        }
        let mut from_files = Vec::new();
        for file in &loaded.sources.files {
            if let Some(content) = loaded.last_good.get(file) {
                from_files.extend(content.buckets.iter().map(|bucket| (file, bucket)));
            }
        }
        // The file that has a name now goes first. Else whoever can push to one project could take over another's builds.
        from_files.sort_by_cached_key(|(_, bucket)| {
            self.get(&bucket.name).is_none_or(|holder| holder.source.url != bucket.source.url)
        });
        for (file, bucket) in from_files {
            let holder = by_name.entry(bucket.name.clone()).or_insert_with(|| bucket.clone());
            if !Arc::ptr_eq(holder, bucket) {
                warnings.push(format!(
                    "the bucket {:?} of {} is ignored: it is listed elsewhere already",
                    bucket.name,
                    file.path().display()
                ));
            }
        }
        by_name
    }

    pub fn warnings(&self) -> Vec<String> {
        self.warnings.lock().clone()
    }

    pub fn get(&self, name: &str) -> Option<Arc<Bucket>> {
        self.by_name.read().get(name).cloned()
    }

    /// Whether `caller` has a role in any bucket. One who has none can only send heartbeats, and gets no memory for more.
    pub fn has_any_role(&self, caller: &Caller) -> bool {
        caller.permissions.meet(Need::Admin)
            || self.by_name.read().values().any(|bucket| bucket.grants(caller, Role::Reader))
    }

    /// The names of the listed buckets in which `caller` has a role.
    pub fn readable(&self, caller: &Caller) -> Vec<String> {
        let by_name = self.by_name.read();
        let readable = by_name.values().filter(|bucket| bucket.grants(caller, Role::Reader));
        readable.map(|bucket| bucket.name.clone()).collect()
    }

    /// Checks that `caller` has this role in the bucket `name`, or is an admin.
    pub fn require(&self, caller: &Caller, name: &str, role: Role) -> Result<(), Error> {
        // Some calls wait for long, and look again each time that they wake.
        caller.require_unrevoked()?;
        if caller.permissions.meet(Need::Admin) || self.get(name).is_some_and(|bucket| bucket.grants(caller, role)) {
            return Ok(());
        }
        Err(Error::Forbidden(format!(
            "this needs the role {} in the bucket {name:?}, or the permission `admin`; {} has neither",
            role.word(),
            caller.identity()
        )))
    }
}
