//! Source trees by commit, archive or list of files. A tree that is given out can be used as a root.

use super::sources::{Format, GitObject, Links, Sources, TreeBuilder, UpwardLinks};
use super::table::{Fact, RowKey};
use super::{Error, Mode, Targets};
use crate::base::git::{self, Id, Kind};
use crate::base::text::quote;
use crate::cache::Digest;
use std::sync::Arc;

/// A request for the tree in an archive.
pub struct Archive {
    /// The git id of the archive file.
    pub content: Id,
    pub format: Format,
    /// The directory of the archive that is wanted.
    pub subdir: String,
    pub links: Links,
}

/// One file of a distribution directory.
pub struct Distfile {
    pub name: String,
    pub content: Id,
    pub is_executable: bool,
}

/// An object, and the path that it is to have in a new tree.
pub struct PlacedObject {
    pub path: String,
    pub object: GitObject,
}

/// The table's key for the tree of an unpacked archive. Its words are part of the stored format.
fn unpacked_key(content: Id, format: Format) -> RowKey {
    let format = match format {
        Format::Tar => "tar",
        Format::Zip => "zip",
    };
    RowKey::of([format, &content.to_string()])
}

/// The table's key for a tree whose links have been resolved. Its words are part of the stored format.
fn resolved_key(tree: Id, links: Links) -> RowKey {
    let rule = match links {
        Links::Keep => "keep",
        Links::Drop => "drop",
        Links::ReplaceUpwards => "upwards",
        Links::ReplaceAll => "all",
    };
    RowKey::of([rule, &tree.to_string()])
}

impl Sources<'_> {
    /// The tree that `make` gave the last time, if we still have it. Else calls `make`, and remembers its tree.
    fn cached_tree(&mut self, key: RowKey, make: impl FnOnce(&mut Self) -> Result<Id, Error>) -> Result<Id, Error> {
        if let Some(Fact::Tree(tree)) = self.targets.table.get(key)? {
            match self.keep(tree) {
                Ok(()) => return Ok(tree),
                Err(Error::Unknown(_)) => {}
                Err(error) => return Err(error),
            }
        }
        let tree = make(self)?;
        // Without the row the tree is as good.
        let _ = self.targets.table.put(key, Fact::Tree(tree)).wait();
        Ok(tree)
    }

    /// Makes a root of objects at their paths.
    pub(super) fn compose(&mut self, objects: &[PlacedObject]) -> Result<Id, Error> {
        self.import(|import| {
            let mut tree = TreeBuilder::default();
            for PlacedObject { path, object } in objects {
                import.copy(object.mode.kind(), object.id)?;
                let is_whole_root = object.mode == git::Mode::Tree && (path.is_empty() || path == ".");
                if is_whole_root {
                    return Ok(object.id);
                }
                tree.add_object(path.as_bytes(), *object).map_err(Error::Invalid)?;
            }
            tree.finish(import)
        })
    }
}

impl Targets {
    pub async fn commit_tree(self: &Arc<Self>, commit: Id, subdir: String) -> Result<Id, Error> {
        self.with_sources(move |sources| {
            let top = sources.tree_of_commit(commit)?;
            sources.subtree(top, &subdir)
        })
        .await
    }

    pub async fn archive_tree(self: &Arc<Self>, archive: Archive) -> Result<Id, Error> {
        let Archive { content, format, subdir, links } = archive;
        self.with_archives(move |sources| {
            let top = sources.cached_tree(unpacked_key(content, format), |sources| sources.unpack(content, format))?;
            let tree = sources.subtree(top, &subdir)?;
            if links == Links::Keep {
                return Ok(tree);
            }
            sources.cached_tree(resolved_key(tree, links), |sources| sources.resolve_links(tree, links))
        })
        .await
    }

    pub async fn distdir_tree(self: &Arc<Self>, files: Vec<Distfile>) -> Result<Id, Error> {
        let mut objects = Vec::new();
        for file in files {
            if !git::is_name(file.name.as_bytes()) {
                return Err(Error::Invalid(format!("the distfile {} is not one name", quote(&file.name))));
            }
            let object = GitObject { mode: git::Mode::of_file(file.is_executable), id: file.content };
            objects.push(PlacedObject { path: file.name, object });
        }
        self.with_archives(move |sources| sources.compose(&objects)).await
    }

    /// Puts an object in the CAS, and with a tree all below it.
    pub async fn send(self: &Arc<Self>, mode: Mode, kind: Kind, id: Id) -> Result<Digest, Error> {
        self.with_sources(move |sources| sources.send(mode, kind, id, UpwardLinks::Refuse)).await
    }

    /// Succeeds if the tree is known, and makes sure that it can be used as a root.
    pub async fn check_root(self: &Arc<Self>, tree: Id) -> Result<(), Error> {
        self.with_sources(move |sources| sources.keep(tree)).await
    }

    /// Makes a root of a tree that is in the CAS.
    pub async fn receive(self: &Arc<Self>, tree: Digest) -> Result<(), Error> {
        match tree.hash.git_id() {
            Some(id) if tree.hash.is_native_tree() => self.check_root(id).await,
            Some(_) => Err(Error::Invalid(format!("{tree} names a blob, not a tree"))),
            None => {
                self.with_sources(move |sources| sources.receive_directory(tree)).await?;
                Ok(())
            }
        }
    }

    /// The tree that is like `tree`, but with every file and link empty.
    pub async fn structure(self: &Arc<Self>, tree: Id) -> Result<Id, Error> {
        self.with_sources(move |sources| sources.structure(tree)).await
    }
}
