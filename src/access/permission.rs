//! Permissions, and the kinds of call that they allow.

use crate::base::text::quote;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::str::FromStr;

/// One thing that a caller may do. The numbers are stored, as bits of [`Permissions`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Permission {
    Read = 0,
    Write = 1,
    Execute = 2,
    Work = 3,
    Admin = 4,
}

use Permission::{Admin, Execute, Read, Work, Write};

const NAMES: [(Permission, &str); 5] =
    [(Read, "read"), (Write, "write"), (Execute, "execute"), (Work, "work"), (Admin, "admin")];

/// A set of permissions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Permissions(u8);

/// What a route is for. Each route has one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Need {
    Nothing,
    /// The queue asks each bucket's own ACL.
    BucketRole,
    ReadBlobs,
    WriteBlobs,
    Read,
    Write,
    Execute,
    Work,
    Admin,
}

impl Need {
    /// The permissions of which any will do, as will `admin`. The first is the one to ask for.
    fn met_by(self) -> &'static [Permission] {
        match self {
            Self::Nothing | Self::BucketRole => &[],
            Self::ReadBlobs => &[Read, Write, Execute, Work],
            Self::WriteBlobs => &[Write, Execute, Work],
            Self::Read => &[Read, Write, Execute],
            Self::Write => &[Write],
            Self::Execute => &[Execute],
            Self::Work => &[Work],
            Self::Admin => &[Admin],
        }
    }
}

impl Permission {
    fn bit(self) -> u8 {
        1 << self as u8
    }
}

impl Permissions {
    fn has(self, permission: Permission) -> bool {
        self.0 & permission.bit() != 0
    }

    /// The permission that would have to be added to meet `need`, if any.
    pub fn lacking(self, need: Need) -> Option<Permission> {
        let sufficient = need.met_by();
        if self.has(Admin) || sufficient.iter().any(|&permission| self.has(permission)) {
            return None;
        }
        sufficient.first().copied()
    }

    pub fn names(self) -> Vec<String> {
        NAMES.into_iter().filter(|(permission, _)| self.has(*permission)).map(|(_, name)| name.into()).collect()
    }

    pub fn meet(self, need: Need) -> bool {
        self.lacking(need).is_none()
    }
}

impl FromIterator<Permission> for Permissions {
    fn from_iter<I: IntoIterator<Item = Permission>>(permissions: I) -> Self {
        Self(permissions.into_iter().fold(0, |bits, permission| bits | permission.bit()))
    }
}

impl FromStr for Permission {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        for (permission, name) in NAMES {
            if name.eq_ignore_ascii_case(text.trim()) {
                return Ok(permission);
            }
        }
        Err(format!("{} is not a permission: use read, write, execute, work or admin", quote(text)))
    }
}

impl fmt::Display for Permission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(NAMES[*self as usize].1)
    }
}
