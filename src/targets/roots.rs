//! Source trees by commit, archive or list of files. A tree that is given out can be used as a root.

use super::sources::{Builder, Format, Links, Sources};
use super::table::{Fact, Key};
use super::{Error, Mode, Targets};
use crate::base::git::{self, Id, Kind};
use crate::base::text::quote;
use crate::cache::Digest;
use std::sync::Arc;

pub struct Archive {
    pub content: Id,
    pub format: Format,
    pub subdir: String,
    pub links: Links,
}

pub struct Distfile {
    pub name: String,
    pub content: Id,
    pub is_executable: bool,
}

impl Sources<'_> {
    /// What `make` gave the last time, if we still have that tree.
    fn remembered(&mut self, key: Key, make: impl FnOnce(&mut Self) -> Result<Id, Error>) -> Result<Id, Error> {
        if let Some(Fact::Tree(tree)) = self.targets.table.get(key)? {
            match self.keep(tree) {
                Err(Error::Unknown(_)) => {}
                kept => return kept.map(|()| tree),
            }
        }
        let tree = make(self)?;
        // Without the row the tree is as good.
        let _ = self.targets.table.put(key, Fact::Tree(tree)).wait();
        Ok(tree)
    }

    /// Makes a root of objects at their paths.
    pub(super) fn compose(&mut self, objects: &[(String, git::Mode, Id)]) -> Result<Id, Error> {
        self.import(|import| {
            let mut tree = Builder::default();
            for (path, mode, id) in objects {
                import.copy(mode.kind(), *id, 0)?;
                if *mode == git::Mode::Tree && ["", "."].contains(&path.as_str()) {
                    return Ok(*id);
                }
                tree.add(path.as_bytes(), Some((*mode, *id))).map_err(Error::Invalid)?;
            }
            tree.finish(import)
        })
    }
}

impl Targets {
    pub async fn commit_tree(self: &Arc<Self>, commit: Id, subdir: String) -> Result<Id, Error> {
        self.with_sources(move |sources| sources.tree_of_commit(commit).and_then(|top| sources.subtree(top, &subdir)))
            .await
    }

    pub async fn archive_tree(
        self: &Arc<Self>,
        Archive { content, format, subdir, links }: Archive,
    ) -> Result<Id, Error> {
        self.with_archives(move |sources| {
            let key = Key::of([["tar", "zip"][format as usize], &content.to_string()]);
            let top = sources.remembered(key, |sources| sources.unpack(content, format))?;
            let tree = sources.subtree(top, &subdir)?;
            if links == Links::Keep {
                return Ok(tree);
            }
            let key = Key::of([["keep", "drop", "upwards", "all"][links as usize], &tree.to_string()]);
            sources.remembered(key, |sources| sources.resolve_links(tree, links))
        })
        .await
    }

    pub async fn distdir_tree(self: &Arc<Self>, files: Vec<Distfile>) -> Result<Id, Error> {
        if let Some(file) = files.iter().find(|file| !git::is_name(file.name.as_bytes())) {
            return Err(Error::Invalid(format!("the distfile {} is not one name", quote(&file.name))));
        }
        let objects = files.into_iter().map(|file| (file.name, git::Mode::of_file(file.is_executable), file.content));
        let objects: Vec<_> = objects.collect();
        self.with_archives(move |sources| sources.compose(&objects)).await
    }

    /// Puts an object in the CAS, a tree with all below it.
    pub async fn send(self: &Arc<Self>, mode: Mode, kind: Kind, id: Id) -> Result<Digest, Error> {
        self.with_sources(move |sources| sources.send(mode, kind, id, false)).await
    }

    pub async fn check_root(self: &Arc<Self>, tree: Id) -> Result<(), Error> {
        self.with_sources(move |sources| sources.keep(tree)).await
    }

    /// Makes a root of a tree that is in the CAS.
    pub async fn receive(self: &Arc<Self>, tree: Digest) -> Result<(), Error> {
        match tree.hash.git_id() {
            Some(id) if tree.hash.is_native_tree() => self.check_root(id).await,
            Some(_) => Err(Error::Invalid(format!("{tree} names a blob, not a tree"))),
            None => self.with_sources(move |sources| sources.receive_directory(tree).map(drop)).await,
        }
    }

    pub async fn structure(self: &Arc<Self>, tree: Id) -> Result<Id, Error> {
        self.with_sources(move |sources| sources.structure(tree)).await
    }
}
