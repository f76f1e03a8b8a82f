//! Git objects, from our own store, the configured repositories or the CAS. Everything here waits for the disk.
//!
//! [`Sources`] reads an object from the first of those places that has it: `git_store`, `repositories`, or the CAS. New
//! objects enter the store through an `import`. They come from an `archive` (with `compression` and `sparse`), from
//! resolving `links`, from a tree `builder`, or by `transfer` from the CAS, which also sends objects the other way.
//! `objects` has the limits and the rules for paths that these share.

mod archive;
mod builder;
mod compression;
mod git_store;
mod import;
mod links;
mod objects;
mod repositories;
mod sparse;
mod transfer;

pub use archive::Format;
pub use builder::TreeBuilder;
pub use git_store::{Generation, GitStore};
pub use links::Links;
pub use objects::GitObject;
pub use repositories::{objects_directory, write_git_directory};
pub use transfer::UpwardLinks;

use super::{Error, Mode, Targets};
use crate::base::git::{self, Id, Kind};
use crate::base::text::quote;
use crate::cache::{Digest, Hash, Root};
use bytes::Bytes;
use objects::{check_size, normalise};
use repositories::RepositoryReader;
use std::sync::Arc;
use tokio::runtime::Handle;

/// One call's view of the sources.
pub struct Sources<'a> {
    pub(super) targets: &'a Targets,
    /// The git store's generations, the youngest first. They stay on disk while they are held.
    pub generations: Vec<Arc<Generation>>,
    repositories: RepositoryReader<'a>,
    runtime: Handle,
}

/// The tree that the text of a commit names in its first line.
fn parse_commit_tree(commit: &[u8]) -> Option<Id> {
    let digits = commit.strip_prefix(b"tree ")?.get(..40)?;
    str::from_utf8(digits).ok()?.parse().ok()
}

impl<'a> Sources<'a> {
    pub fn new(targets: &'a Targets) -> Result<Self, Error> {
        Ok(Self {
            targets,
            generations: targets.git.generations()?,
            repositories: RepositoryReader::new(&targets.options.repositories, targets.git.empty_repository()),
            runtime: Handle::current(),
        })
    }

    /// The content of an object, from wherever it is.
    pub fn read(&mut self, kind: Kind, id: Id) -> Result<Bytes, Error> {
        if self.targets.stopping.is_cancelled() {
            return Err(Error::stopping());
        }
        for generation in &self.generations {
            match generation.read(kind, id) {
                Ok(None) => {}
                Ok(Some(content)) => return Ok(content),
                Err(error) => return Err(self.targets.git.handle_failure(generation, error)),
            }
        }
        if let Some(content) = self.repositories.read(kind.name(), id)? {
            return Ok(content);
        }
        self.read_native_blob(kind, id)
    }

    /// Reads an object from the CAS, where it would have a native digest.
    fn read_native_blob(&self, kind: Kind, id: Id) -> Result<Bytes, Error> {
        let cache = &self.targets.cache;
        let digest = Digest::without_size(Hash::native(kind, id));
        // An endpoint has one mode, and may take a native digest for an error.
        if self.targets.mode() == Mode::Native && !cache.contains(&digest) {
            self.runtime.block_on(self.targets.fetch_from_endpoint(&[Root::File(digest)]))?;
        }
        let digest = cache.sized(digest);
        check_size(digest.size)?;
        match self.runtime.block_on(cache.read_blob(&digest)) {
            Ok(content) => Ok(content),
            Err(error) if error.is_absent() => Err(Error::Unknown(format!("the {} {id}", kind.name()))),
            Err(error) => Err(error.into()),
        }
    }

    pub fn entries(&mut self, tree: Id) -> Result<Vec<git::Entry>, Error> {
        let content = self.read(Kind::Tree, tree)?;
        git::decode_tree(&content).map_err(|why| Error::Invalid(format!("the tree {tree} is malformed: {why}")))
    }

    pub fn tree_of_commit(&mut self, commit: Id) -> Result<Id, Error> {
        let Some(content) = self.repositories.read("commit", commit)? else {
            return Err(Error::Unknown(format!("the commit {commit}")));
        };
        parse_commit_tree(&content).ok_or_else(|| Error::Invalid(format!("the commit {commit} names no tree")))
    }

    /// The object at `path` in `tree`. Links are not followed.
    pub fn find(&mut self, tree: Id, path: &str) -> Result<Option<GitObject>, Error> {
        let Some(names) = normalise(Vec::new(), path.as_bytes()) else { return Ok(None) };
        let mut found = GitObject::tree(tree);
        for name in names {
            if found.mode != git::Mode::Tree {
                return Ok(None);
            }
            let entries = self.entries(found.id)?;
            let Some(entry) = entries.iter().find(|entry| entry.name == name) else { return Ok(None) };
            found = GitObject::of_entry(entry);
        }
        Ok(Some(found))
    }

    pub fn subtree(&mut self, tree: Id, path: &str) -> Result<Id, Error> {
        match self.find(tree, path)? {
            Some(GitObject { mode: git::Mode::Tree, id }) => Ok(id),
            _ => Err(Error::Invalid(format!("the tree {tree} has no folder {}", quote(path)))),
        }
    }

    /// Checks the git store's copies of a tree, after something below it could not be read. Fails if one is damaged, and
    /// drops its generation.
    pub fn verify(&self, tree: Id) -> Result<(), Error> {
        for generation in &self.generations {
            if generation.holds(Kind::Tree, tree)
                && let Err(error) = generation.verify(tree)
            {
                return Err(self.targets.git.handle_failure(generation, error));
            }
        }
        Ok(())
    }

    /// Makes sure that an analyser will find the tree: in a repository, or else in the youngest generation.
    pub fn keep(&mut self, tree: Id) -> Result<(), Error> {
        if self.generations[0].holds(Kind::Tree, tree) || self.repositories.read(Kind::Tree.name(), tree)?.is_some() {
            return Ok(());
        }
        // An unknown tree is routine, and should fail here and not cost an import.
        self.read(Kind::Tree, tree)?;
        self.import(|import| import.copy(Kind::Tree, tree))
    }
}
