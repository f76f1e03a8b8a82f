//! The buckets that are listed, and who may do what in each.

mod sources;
mod text;

pub use sources::Place;

use super::build::Role;
use super::{Error, input};
use crate::access::{Caller, Need};
use parking_lot::{Mutex, RwLock};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

/// The group that holds every caller.
const EVERYONE: &str = "*";

#[derive(Clone, Default)]
pub struct Sources {
    /// Those of the settings.
    pub buckets: Vec<Arc<Bucket>>,
    pub places: Vec<Place>,
}

pub struct Bucket {
    pub name: String,
    acls: Vec<Acl>,
    pub source: Arc<Source>,
}

/// It is all empty for the settings.
#[derive(Default)]
pub struct Source {
    pub project: String,
    pub url: String,
    pub revision: String,
}

pub struct Acl {
    role: Role,
    grantee: Grantee,
}

enum Grantee {
    Group(String),
    Identity(String),
}

impl Acl {
    pub fn new(role: &str, group: Option<&str>, identity: Option<&str>) -> Result<Self, String> {
        let grantee = match [group, identity].map(|name| name.filter(|name| !name.is_empty())) {
            [Some(group), None] => Grantee::Group(group.into()),
            [None, Some(identity)] => Grantee::Identity(input::identity(identity)),
            _ => return Err("an ACL needs either a group or an identity".into()),
        };
        Ok(Self { role: Role::parse(role).map_err(|error| error.to_string())?.unwrap_or(Role::Reader), grantee })
    }
}

impl Bucket {
    pub fn new(name: &str, acls: Vec<Acl>, source: Arc<Source>) -> Result<Arc<Self>, String> {
        input::bucket(name).map_err(|error| error.to_string())?;
        Ok(Arc::new(Self { name: name.into(), acls, source }))
    }

    fn grants(&self, caller: &Caller, role: Role) -> bool {
        self.acls.iter().filter(|acl| acl.role >= role).any(|acl| match &acl.grantee {
            Grantee::Group(group) => group == EVERYONE || caller.groups.contains(group),
            Grantee::Identity(identity) => *identity == caller.identity(),
        })
    }

    /// This bucket alone, since others in its file may be secret.
    pub fn to_text(&self) -> String {
        // The only escapes that our parser reads.
        let quoted = |name: &str| format!("\"{}\"", name.replace('\\', "\\\\").replace('"', "\\\""));
        let acl = |Acl { role, grantee }: &Acl| match grantee {
            Grantee::Group(name) => format!("acls {{\n  role: {}\n  group: {}\n}}\n", role.word(), quoted(name)),
            Grantee::Identity(name) => format!("acls {{\n  role: {}\n  identity: {}\n}}\n", role.word(), quoted(name)),
        };
        format!("name: {:?}\n{}", self.name, self.acls.iter().map(acl).collect::<String>())
    }
}

type LastGood = HashMap<Place, sources::Content>;

#[derive(Default)]
pub struct Buckets {
    /// Held while they are read.
    sources: Mutex<(Sources, LastGood)>,
    by_name: RwLock<BTreeMap<String, Arc<Bucket>>>,
    warnings: Mutex<Vec<String>>,
}

impl Buckets {
    /// Reads the files again, of `new` sources if there are any. It waits for the disk.
    pub fn refresh(&self, new: Option<Sources>) {
        let (sources, last_good) = &mut *self.sources.lock();
        new.into_iter().for_each(|new| *sources = new);
        last_good.retain(|place, _| sources.places.contains(place));
        let mut by_name: BTreeMap<_, _> =
            sources.buckets.iter().map(|bucket| (bucket.name.clone(), bucket.clone())).collect();
        let mut warnings = Vec::new();
        for place in &sources.places {
            let path = place.path().display();
            match place.read(last_good.get(place).map(|(source, _)| source.revision.as_str())) {
                Ok(changed) => last_good.extend(changed.map(|read| (place.clone(), read))),
                Err(why) => {
                    warnings.push(format!("cannot read the buckets of {path}, so its earlier ones stay: {why}"))
                }
            }
        }
        let mut listed: Vec<_> = sources
            .places
            .iter()
            .filter_map(|place| Some((place, &last_good.get(place)?.1)))
            .flat_map(|(place, buckets)| buckets.iter().map(move |bucket| (place, bucket)))
            .collect();
        // Else whoever can push to one project could take over another's builds.
        listed.sort_by_cached_key(|(_, bucket)| {
            self.get(&bucket.name).is_none_or(|holder| holder.source.url != bucket.source.url)
        });
        for (place, bucket) in listed {
            if !Arc::ptr_eq(by_name.entry(bucket.name.clone()).or_insert_with(|| bucket.clone()), bucket) {
                warnings.push(format!(
                    "the bucket {:?} of {} is ignored: it is listed elsewhere already",
                    bucket.name,
                    place.path().display()
                ));
            }
        }
        *self.by_name.write() = by_name;
        let earlier = std::mem::replace(&mut *self.warnings.lock(), warnings.clone());
        warnings.iter().filter(|warning| !earlier.contains(warning)).for_each(|warning| tracing::warn!("{warning}"));
    }

    pub fn warnings(&self) -> Vec<String> {
        self.warnings.lock().clone()
    }

    pub fn get(&self, name: &str) -> Option<Arc<Bucket>> {
        self.by_name.read().get(name).cloned()
    }

    /// One who has none can only send heartbeats, and gets no memory for more.
    pub fn has_any_role(&self, caller: &Caller) -> bool {
        caller.permissions.meet(Need::Admin)
            || self.by_name.read().values().any(|bucket| bucket.grants(caller, Role::Reader))
    }

    /// The listed ones in which `caller` has a role.
    pub fn readable(&self, caller: &Caller) -> Vec<String> {
        self.by_name
            .read()
            .values()
            .filter(|bucket| bucket.grants(caller, Role::Reader))
            .map(|bucket| bucket.name.clone())
            .collect()
    }

    pub fn require(&self, caller: &Caller, name: &str, role: Role) -> Result<(), Error> {
        // Some calls wait for long, and look again each time that they wake.
        caller.require_unrevoked()?;
        if caller.permissions.meet(Need::Admin) || self.get(name).is_some_and(|bucket| bucket.grants(caller, role)) {
            return Ok(());
        }
        let (role, identity) = (role.word(), caller.identity());
        Err(Error::Forbidden(format!(
            "this needs the role {role} in the bucket {name:?}, or the permission `admin`; {identity} has neither"
        )))
    }
}
