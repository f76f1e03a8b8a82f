//! One bucket, and its ACL.

use crate::access::Caller;
use crate::queue::build::Role;
use crate::queue::input;
use std::sync::Arc;

/// The group that holds every caller.
const EVERYONE: &str = "*";

pub struct Bucket {
    pub name: String,
    acls: Vec<Acl>,
    pub source: Arc<Source>,
}

/// The file that lists a bucket. All fields are empty for a bucket of the settings.
#[derive(Default)]
pub struct Source {
    pub project: String,
    pub url: String,
    pub revision: String,
}

/// One entry of a bucket's access control list.
pub struct Acl {
    role: Role,
    grantee: Grantee,
}

enum Grantee {
    Group(String),
    Identity(String),
}

impl Acl {
    /// An entry for either a group or an identity. The empty role is that of a reader.
    pub fn new(role: &str, group: Option<&str>, identity: Option<&str>) -> Result<Self, String> {
        let group = group.filter(|name| !name.is_empty());
        let identity = identity.filter(|name| !name.is_empty());
        let grantee = match (group, identity) {
            (Some(group), None) => Grantee::Group(group.into()),
            (None, Some(identity)) => Grantee::Identity(input::identity(identity)),
            _ => return Err("an ACL needs either a group or an identity".into()),
        };
        let role = Role::parse(role).map_err(|error| error.to_string())?;
        Ok(Self { role: role.unwrap_or(Role::Reader), grantee })
    }

    fn covers(&self, caller: &Caller) -> bool {
        match &self.grantee {
            Grantee::Group(group) => group == EVERYONE || caller.groups.contains(group),
            Grantee::Identity(identity) => *identity == caller.identity(),
        }
    }

    fn to_text(&self) -> String {
        let (field, name) = match &self.grantee {
            Grantee::Group(name) => ("group", name),
            Grantee::Identity(name) => ("identity", name),
        };
        // These are the only escapes that our parser reads.
        let name = name.replace('\\', "\\\\").replace('"', "\\\"");
        format!("acls {{\n  role: {}\n  {field}: \"{name}\"\n}}\n", self.role.word())
    }
}

impl Bucket {
    pub fn new(name: &str, acls: Vec<Acl>, source: Arc<Source>) -> Result<Arc<Self>, String> {
        input::bucket(name).map_err(|error| error.to_string())?;
        Ok(Arc::new(Self { name: name.into(), acls, source }))
    }

    /// Whether the ACL gives `caller` this role or a higher one.
    pub(super) fn grants(&self, caller: &Caller, role: Role) -> bool {
        self.acls.iter().any(|acl| acl.role >= role && acl.covers(caller))
    }

    /// The bucket in the form of a `.cfg` file. It is this bucket alone, since others in its file may be secret.
    pub fn to_text(&self) -> String {
        format!("name: {:?}\n{}", self.name, self.acls.iter().map(Acl::to_text).collect::<String>())
    }
}
