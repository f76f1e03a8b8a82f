//! Git objects, from our own store, the configured repositories or the CAS. Everything here waits for the disk.

mod archive;
mod builder;
mod git_store;
mod import;
mod links;
mod repositories;
mod transfer;

pub use archive::Format;
pub use builder::Builder;
pub use git_store::{Generation, GitStore};
pub use links::Links;
pub use repositories::{objects_folder, write_git_folder};

use super::{Error, Mode, Targets};
use crate::base::git::{self, Id, Kind};
use crate::base::size::{GIB, Size};
use crate::base::text::quote;
use crate::cache::{Digest, Hash, Root};
use bytes::Bytes;
use std::sync::Arc;
use tokio::runtime::Handle;

/// An object, be it an archive or a file in one, is held in memory whole.
const LARGEST_OBJECT: u64 = 2 * GIB;
const MAX_DEPTH: usize = 256;

/// One call's view of the sources.
pub struct Sources<'a> {
    pub(super) targets: &'a Targets,
    /// The youngest first. They stay on disk while they are held.
    pub generations: Vec<Arc<Generation>>,
    repositories: repositories::Reader<'a>,
    runtime: Handle,
}

fn check_size(size: u64) -> Result<(), Error> {
    let too_large = || Error::Invalid(format!("an object has {size} bytes; the limit is {}", Size(LARGEST_OBJECT)));
    (size <= LARGEST_OBJECT).then_some(()).ok_or_else(too_large)
}

/// The depth of what is in a tree at `depth`.
fn deeper(depth: usize) -> Result<usize, Error> {
    let too_deep = || Error::Invalid(format!("the tree has a depth of more than {MAX_DEPTH}"));
    (depth < MAX_DEPTH).then_some(depth + 1).ok_or_else(too_deep)
}

fn shown(path: &[u8]) -> String {
    quote(&String::from_utf8_lossy(path))
}

/// The names that lead where `path` does from the folder `base`. `None` if it is absolute, or climbs out.
fn normalise<'a>(mut base: Vec<&'a [u8]>, path: &'a [u8]) -> Option<Vec<&'a [u8]>> {
    for name in path.split(|&byte| byte == b'/') {
        match name {
            b"" | b"." => {}
            b".." => _ = base.pop()?,
            _ => base.push(name),
        }
    }
    (!path.starts_with(b"/")).then_some(base)
}

fn is_upwards(target: &[u8]) -> bool {
    normalise(Vec::new(), target).is_none()
}

impl<'a> Sources<'a> {
    pub fn new(targets: &'a Targets) -> Result<Self, Error> {
        Ok(Self {
            targets,
            generations: targets.git.generations()?,
            repositories: repositories::Reader::new(&targets.options.repositories, targets.git.bare_folder()),
            runtime: Handle::current(),
        })
    }

    pub fn read(&mut self, kind: Kind, id: Id) -> Result<Bytes, Error> {
        if self.targets.stopping.is_cancelled() {
            return Err(Error::stopping());
        }
        for generation in &self.generations {
            match generation.read(kind, id) {
                Ok(None) => {}
                Ok(Some(content)) => return Ok(content),
                Err(error) => return Err(self.targets.git.after_failure(generation, error)),
            }
        }
        if let Some(content) = self.repositories.read(kind.name(), id)? {
            return Ok(content);
        }
        let cache = &self.targets.cache;
        let digest = Digest::without_size(Hash::native(kind, id));
        // An endpoint has one mode, and may take a native digest for an error.
        if self.targets.mode() == Mode::Native && !cache.contains(&digest) {
            self.runtime.block_on(self.targets.collect(&[Root::File(digest)]))?;
        }
        let digest = cache.sized(digest);
        check_size(digest.size)?;
        self.runtime.block_on(cache.read_blob(&digest)).map_err(|error| match error {
            error if error.is_absent() => Error::Unknown(format!("the {} {id}", kind.name())),
            error => error.into(),
        })
    }

    pub fn entries(&mut self, tree: Id) -> Result<Vec<git::Entry>, Error> {
        git::decode_tree(&self.read(Kind::Tree, tree)?)
            .map_err(|why| Error::Invalid(format!("the tree {tree} is malformed: {why}")))
    }

    pub fn tree_of_commit(&mut self, commit: Id) -> Result<Id, Error> {
        let content = self.repositories.read("commit", commit)?;
        let content = content.ok_or_else(|| Error::Unknown(format!("the commit {commit}")))?;
        let tree = content.strip_prefix(b"tree ").and_then(|rest| str::from_utf8(rest.get(..40)?).ok()?.parse().ok());
        tree.ok_or_else(|| Error::Invalid(format!("the commit {commit} names no tree")))
    }

    /// What is at `path`. Links are not followed.
    pub fn find(&mut self, tree: Id, path: &str) -> Result<Option<(git::Mode, Id)>, Error> {
        let mut found = Some((git::Mode::Tree, tree));
        let Some(names) = normalise(Vec::new(), path.as_bytes()) else { return Ok(None) };
        for name in names {
            let Some((git::Mode::Tree, parent)) = found else { return Ok(None) };
            found = self.entries(parent)?.into_iter().find(|entry| entry.name == name).map(|it| (it.mode, it.id));
        }
        Ok(found)
    }

    pub fn subtree(&mut self, tree: Id, path: &str) -> Result<Id, Error> {
        match self.find(tree, path)? {
            Some((git::Mode::Tree, id)) => Ok(id),
            _ => Err(Error::Invalid(format!("the tree {tree} has no folder {}", quote(path)))),
        }
    }

    /// For when something could not be read below a tree. It fails if the cause lies in the git store, whose damaged
    /// generation then goes.
    pub fn verify(&self, tree: Id) -> Result<(), Error> {
        let mut holders = self.generations.iter().filter(|generation| generation.holds(Kind::Tree, tree));
        holders.try_for_each(|it| it.verify(tree).map_err(|error| self.targets.git.after_failure(it, error)))
    }

    /// Makes sure that an analyser will find the tree: in a repository, or else in the youngest generation.
    pub fn keep(&mut self, tree: Id) -> Result<(), Error> {
        if self.generations[0].holds(Kind::Tree, tree) || self.repositories.read(Kind::Tree.name(), tree)?.is_some() {
            return Ok(());
        }
        // An unknown tree is routine, and should not cost an import.
        self.read(Kind::Tree, tree)?;
        self.import(|import| import.copy(Kind::Tree, tree, 0))
    }
}
