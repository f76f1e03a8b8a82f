//! What all work on git objects shares: their limits, and the rules for the paths in trees.

use crate::base::git::{Entry, Id, Mode};
use crate::base::size::{GIB, Size};
use crate::base::text::quote;
use crate::targets::Error;

/// An object, be it an archive or a file in one, is held in memory whole.
pub const MAX_OBJECT_SIZE: u64 = 2 * GIB;
pub const MAX_TREE_DEPTH: usize = 256;

/// What an entry of a tree refers to.
#[derive(Clone, Copy)]
pub struct GitObject {
    pub mode: Mode,
    pub id: Id,
}

impl GitObject {
    pub fn tree(id: Id) -> Self {
        Self { mode: Mode::Tree, id }
    }

    pub fn of_entry(entry: &Entry) -> Self {
        Self { mode: entry.mode, id: entry.id }
    }

    pub fn into_entry(self, name: Vec<u8>) -> Entry {
        Entry { name, mode: self.mode, id: self.id }
    }
}

pub fn check_size(size: u64) -> Result<(), Error> {
    if size > MAX_OBJECT_SIZE {
        return Err(Error::Invalid(format!("an object has {size} bytes; the limit is {}", Size(MAX_OBJECT_SIZE))));
    }
    Ok(())
}

/// The depth of the entries of a tree that is at `depth`. Fails if that is over the limit.
pub fn child_depth(depth: usize) -> Result<usize, Error> {
    if depth >= MAX_TREE_DEPTH {
        return Err(Error::Invalid(format!("the tree has a depth of more than {MAX_TREE_DEPTH}")));
    }
    Ok(depth + 1)
}

/// A path for a message. It need not be UTF-8.
pub fn quote_path(path: &[u8]) -> String {
    quote(&String::from_utf8_lossy(path))
}

/// The names that lead where `path` does from the directory `base`. `None` if `path` is absolute, or climbs out of the tree.
pub fn normalise<'a>(base: Vec<&'a [u8]>, path: &'a [u8]) -> Option<Vec<&'a [u8]>> {
    if path.starts_with(b"/") {
        return None;
    }
    let mut names = base;
    for name in path.split(|&byte| byte == b'/') {
        match name {
            b"" | b"." => {}
            b".." => {
                names.pop()?;
            }
            _ => names.push(name),
        }
    }
    Some(names)
}

/// Whether a link with this target leaves the directory that it is in.
pub fn leads_upwards(target: &[u8]) -> bool {
    normalise(Vec::new(), target).is_none()
}
