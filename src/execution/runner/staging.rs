//! Turns the tree in a slot's folder into the next one, touching only what differs. It waits for the disk.

use crate::base::disk;
use crate::base::files::{self, AtPath};
use crate::base::size::{MIB, Size};
use crate::cache::Cache;
use crate::execution::Error;
use crate::execution::inputs::{File, Folder, Node};
use crate::execution::sandbox::Identity;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, Timespec, Timestamps};
use std::io::Write;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tokio_util::sync::CancellationToken;

/// 2000-01-01. With the time of staging, tools such as make would act on what ran before.
const USUAL_TIME: (i64, i32) = (946_684_800, 0);
/// The disk's free space is looked at after each this many bytes.
const ROOM_STEP: u64 = 8 * MIB;
const BLOCK: u64 = 4096;

pub struct Stage<'a> {
    cache: &'a Arc<Cache>,
    identity: Identity,
    cancel: &'a CancellationToken,
    place: &'a Path,
    /// Paths are relative to this, since the whole could be too long.
    root: OwnedFd,
    unchecked_bytes: u64,
}

impl<'a> Stage<'a> {
    /// `old` is what `place` holds, if that is known. After an error it is not.
    pub async fn update(
        cache: &'a Arc<Cache>,
        identity: Identity,
        cancel: &'a CancellationToken,
        place: &'a Path,
        old: Option<&Folder>,
        new: &Folder,
    ) -> Result<(), Error> {
        if old.is_some_and(|old| old.digest == new.digest) {
            return Ok(());
        }
        if old.is_none() {
            files::remove_tree(place)?;
            identity.create_directory(CWD, place).at(place)?;
        }
        let root = files::open_folder(CWD, place).at(place)?;
        Self { cache, identity, cancel, place, root, unchecked_bytes: 0 }.folder(PathBuf::new(), old, new).await
    }

    async fn folder(&mut self, path: PathBuf, old: Option<&Folder>, new: &Folder) -> Result<(), Error> {
        let old = old.map_or(&[][..], |old| &old.entries);
        for (name, node) in
            old.iter().filter(|(name, node)| !find(&new.entries, name).is_some_and(|new| stays(node, new)))
        {
            self.remove(&path.join(&**name), node)?;
        }
        for (name, node) in &new.entries {
            match (find(old, name).filter(|old| stays(old, node)), node) {
                (None, _) => self.create(path.join(&**name), node).await?,
                (Some(Node::Folder(old)), Node::Folder(new)) if old.digest != new.digest => {
                    Box::pin(self.folder(path.join(&**name), Some(old), new)).await?
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn remove(&self, path: &Path, node: &Node) -> Result<(), Error> {
        let mut flags = AtFlags::empty();
        if let Node::Folder(folder) = node {
            folder.entries.iter().try_for_each(|(name, node)| self.remove(&path.join(&**name), node))?;
            flags = AtFlags::REMOVEDIR;
        }
        Ok(rustix::fs::unlinkat(&self.root, path, flags).at(path)?)
    }

    async fn create(&mut self, path: PathBuf, node: &Node) -> Result<(), Error> {
        self.require_room(BLOCK)?;
        match node {
            Node::File(file) => self.write(&path, file).await?,
            Node::Link(target) => rustix::fs::symlinkat(&**target, &self.root, &path).at(&path)?,
            Node::Folder(folder) => {
                self.identity.create_directory(&self.root, &path).at(&path)?;
                return Box::pin(self.folder(path, None, folder)).await;
            }
        }
        Ok(self.identity.take_ownership(&self.root, &path).at(&path)?)
    }

    async fn write(&mut self, path: &Path, File { digest, mode, modified }: &File) -> Result<(), Error> {
        let mut content = self.cache.open_plain(digest).await.map_err(|error| Error::reading(*digest, error))?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut file = std::fs::File::from(rustix::fs::openat(&self.root, path, flags, Mode::RUSR).at(path)?);
        while let Some(piece) = content.next().await.map_err(|error| Error::reading(*digest, error))? {
            self.require_room(piece.len() as u64)?;
            file.write_all(&piece).at(path)?;
        }
        let (seconds, nanoseconds) = modified.unwrap_or(USUAL_TIME);
        let time = Timespec { tv_sec: seconds, tv_nsec: nanoseconds.into() };
        rustix::fs::futimens(&file, &Timestamps { last_access: time, last_modification: time }).at(path)?;
        Ok(rustix::fs::fchmod(&file, Mode::from_raw_mode(*mode)).at(path)?)
    }

    /// The last part of the disk is the event log's.
    fn require_room(&mut self, bytes: u64) -> Result<(), Error> {
        self.unchecked_bytes += bytes;
        if self.unchecked_bytes < ROOM_STEP {
            return Ok(());
        }
        self.unchecked_bytes = 0;
        if self.cancel.is_cancelled() {
            return Err(Error::Stopping);
        }
        let capacity = disk::capacity(self.place)?;
        if capacity.free < capacity.floor() / 2 {
            return Err(Error::Exhausted(format!(
                "the disk has {} left, too little for the inputs",
                Size(capacity.free)
            )));
        }
        Ok(())
    }
}

fn find<'a>(entries: &'a [(Box<str>, Node)], name: &str) -> Option<&'a Node> {
    entries.binary_search_by(|(known, _)| (**known).cmp(name)).ok().map(|place| &entries[place].1)
}

/// A folder stays even if its content changes.
fn stays(old: &Node, new: &Node) -> bool {
    match (old, new) {
        (Node::File(old), Node::File(new)) => old == new,
        (Node::Link(old), Node::Link(new)) => old == new,
        (Node::Folder(_), Node::Folder(_)) => true,
        _ => false,
    }
}
