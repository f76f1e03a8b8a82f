//! Turns the input tree in a slot's directory into the next one, touching only what differs. It waits for the disk.

use super::context::SlotContext;
use crate::base::disk;
use crate::base::files::{self, AtPath};
use crate::base::size::{MIB, Size};
use crate::cache::Cache;
use crate::execution::error::Error;
use crate::execution::inputs::{InputDirectory, InputEntry, InputFile, InputNode, find_entry};
use crate::execution::sandbox::Identity;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, Timespec, Timestamps};
use std::fs::File;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tokio_util::sync::CancellationToken;

/// The time of an input that names none: 2000-01-01. With the time of staging, tools such as make would act on what ran
/// before.
const DEFAULT_MTIME: prost_types::Timestamp = prost_types::Timestamp { seconds: 946_684_800, nanos: 0 };
/// The disk's free space and the cancellation are checked each time that this many more bytes have been written.
const CHECK_INTERVAL_BYTES: u64 = 8 * MIB;
/// What each entry counts for, beyond its content.
const ENTRY_BYTES: u64 = 4096;

pub struct Stager<'a> {
    cache: &'a Arc<Cache>,
    identity: Identity,
    cancel: &'a CancellationToken,
    destination: &'a Path,
    /// The open destination. Paths are relative to it, since the whole could be too long.
    root: OwnedFd,
    /// The bytes that have been written since the last check.
    unchecked_bytes: u64,
}

impl<'a> Stager<'a> {
    /// Makes `destination` hold the tree `new`. `old` is what it holds now, if that is known. After an error it is not.
    pub async fn update(
        context: &'a SlotContext,
        cancel: &'a CancellationToken,
        destination: &'a Path,
        old: Option<&InputDirectory>,
        new: &InputDirectory,
    ) -> Result<(), Error> {
        let identity = context.setup.identity();
        let old_entries = match old {
            Some(old) if old.digest == new.digest => return Ok(()),
            Some(old) => &old.entries[..],
            None => {
                files::remove_tree(destination)?;
                identity.create_directory(CWD, destination).at(destination)?;
                &[]
            }
        };
        let root = files::open_folder(CWD, destination).at(destination)?;
        let mut stager = Self { cache: &context.trees.cache, identity, cancel, destination, root, unchecked_bytes: 0 };
        stager.update_directory(PathBuf::new(), old_entries, &new.entries).await
    }

    async fn update_directory(&mut self, path: PathBuf, old: &[InputEntry], new: &[InputEntry]) -> Result<(), Error> {
        for entry in old {
            let stays = find_entry(new, &entry.name).is_some_and(|new_node| can_stay(&entry.node, new_node));
            if !stays {
                self.remove(&path.join(&*entry.name), &entry.node)?;
            }
        }
        for entry in new {
            let kept = find_entry(old, &entry.name).filter(|old_node| can_stay(old_node, &entry.node));
            match (kept, &entry.node) {
                (None, node) => self.create(path.join(&*entry.name), node).await?,
                (Some(InputNode::Directory(old)), InputNode::Directory(new)) if old.digest != new.digest => {
                    Box::pin(self.update_directory(path.join(&*entry.name), &old.entries, &new.entries)).await?;
                }
                (Some(_), _) => {}
            }
        }
        Ok(())
    }

    fn remove(&self, path: &Path, node: &InputNode) -> Result<(), Error> {
        let mut flags = AtFlags::empty();
        if let InputNode::Directory(directory) = node {
            for entry in &directory.entries {
                self.remove(&path.join(&*entry.name), &entry.node)?;
            }
            flags = AtFlags::REMOVEDIR;
        }
        rustix::fs::unlinkat(&self.root, path, flags).at(path)?;
        Ok(())
    }

    async fn create(&mut self, path: PathBuf, node: &InputNode) -> Result<(), Error> {
        self.require_room(ENTRY_BYTES)?;
        match node {
            InputNode::File(file) => self.write_file(&path, file).await?,
            InputNode::Link(target) => rustix::fs::symlinkat(&**target, &self.root, &path).at(&path)?,
            InputNode::Directory(directory) => {
                self.identity.create_directory(&self.root, &path).at(&path)?;
                return Box::pin(self.update_directory(path, &[], &directory.entries)).await;
            }
        }
        self.identity.take_ownership(&self.root, &path).at(&path)?;
        Ok(())
    }

    async fn write_file(&mut self, path: &Path, input: &InputFile) -> Result<(), Error> {
        let read_error = |error| Error::reading(input.digest, error);
        let mut content = self.cache.open_plain(&input.digest).await.map_err(read_error)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut file = File::from(rustix::fs::openat(&self.root, path, flags, Mode::RUSR).at(path)?);
        while let Some(piece) = content.next().await.map_err(read_error)? {
            self.require_room(piece.len() as u64)?;
            file.write_all(&piece).at(path)?;
        }
        let modified = input.modified.unwrap_or(DEFAULT_MTIME);
        let time = Timespec { tv_sec: modified.seconds, tv_nsec: modified.nanos.into() };
        rustix::fs::futimens(&file, &Timestamps { last_access: time, last_modification: time }).at(path)?;
        rustix::fs::fchmod(&file, Mode::from_raw_mode(input.mode)).at(path)?;
        Ok(())
    }

    /// Counts bytes that are about to be written. Fails if the action is cancelled, or if the disk is down to its last
    /// part, which is kept for the event log.
    fn require_room(&mut self, bytes: u64) -> Result<(), Error> {
        self.unchecked_bytes += bytes;
        if self.unchecked_bytes < CHECK_INTERVAL_BYTES {
            return Ok(());
        }
        self.unchecked_bytes = 0;
        if self.cancel.is_cancelled() {
            return Err(Error::Stopping);
        }
        let capacity = disk::capacity(self.destination)?;
        if capacity.free < capacity.floor() / 2 {
            let free = Size(capacity.free);
            return Err(Error::Exhausted(format!("the disk has {free} left, too little for the inputs")));
        }
        Ok(())
    }
}

/// Whether what is on disk for `old` can stay for `new`. A directory stays even if its content changes.
fn can_stay(old: &InputNode, new: &InputNode) -> bool {
    match (old, new) {
        (InputNode::File(old), InputNode::File(new)) => old == new,
        (InputNode::Link(old), InputNode::Link(new)) => old == new,
        (InputNode::Directory(_), InputNode::Directory(_)) => true,
        _ => false,
    }
}
