//! Builds input trees from the cache, and reuses the directories that are in memory already.

use super::listing::{self, Listing};
use super::presence::missing_blobs;
use super::tree::{Extent, InputDirectory, InputEntry, InputNode, MAX_DEPTH, MAX_ENTRIES, MAX_PATH_BYTES};
use crate::base::background::blocking;
use crate::base::size::Size;
use crate::cache::{Cache, Digest};
use crate::execution::error::Error;
use crate::proto::reapi;
use futures_util::future::BoxFuture;
use hashbrown::HashMap;
use parking_lot::Mutex;
use std::sync::{Arc, Weak};
use tokio::sync::Semaphore;

/// How many trees may be read at once, which bounds their memory.
const MAX_CONCURRENT_LOADS: usize = 8;
/// The blobs of a tree with more entries than this are checked on another thread.
const MAX_ENTRIES_CHECKED_INLINE: u64 = 2000;

pub struct InputTrees {
    pub cache: Arc<Cache>,
    /// The limit on the files of one tree.
    max_bytes: u64,
    known: Mutex<KnownDirectories>,
    load_permits: Semaphore,
}

/// The directories that have been read whole. Each lives for as long as someone else holds it.
#[derive(Default)]
struct KnownDirectories {
    by_digest: HashMap<Digest, Weak<InputDirectory>>,
    /// The length at which the dead ones are next swept out.
    sweep_at: usize,
}

impl KnownDirectories {
    fn get(&self, digest: &Digest) -> Option<Arc<InputDirectory>> {
        self.by_digest.get(digest)?.upgrade()
    }

    fn insert(&mut self, directory: &Arc<InputDirectory>) {
        if self.by_digest.len() >= self.sweep_at {
            self.by_digest.retain(|_, known| known.strong_count() > 0);
            self.sweep_at = 2 * self.by_digest.len() + 1000;
        }
        self.by_digest.insert(directory.digest, Arc::downgrade(directory));
    }
}

impl InputTrees {
    pub fn new(cache: Arc<Cache>, max_bytes: u64) -> Self {
        Self { cache, max_bytes, known: Mutex::default(), load_permits: Semaphore::new(MAX_CONCURRENT_LOADS) }
    }

    /// Reads and checks a tree. It succeeds only if every blob of the tree is in the cache.
    pub async fn load(&self, root: Digest) -> Result<Arc<InputDirectory>, Error> {
        let _permit = self.load_permits.acquire().await;
        let mut loader = TreeLoader { trees: self, root, loaded: HashMap::new(), entries_read: 0 };
        let tree = loader.load_directory(root, String::new(), 0).await?;

        let missing = if tree.extent.entries <= MAX_ENTRIES_CHECKED_INLINE {
            missing_blobs(&self.cache, &tree)
        } else {
            let cache = self.cache.clone();
            let tree = tree.clone();
            blocking(move || missing_blobs(&cache, &tree)).await
        };
        if !missing.is_empty() {
            return Err(Error::Missing(missing));
        }
        if tree.extent.is_partial {
            // What was missing when the tree was read has been uploaded just now. The client will ask again.
            let placeholders = loader.loaded.values().filter(|directory| directory.is_placeholder());
            return Err(Error::Missing(placeholders.map(|directory| directory.digest).collect()));
        }
        Ok(tree)
    }
}

/// The reading of one tree.
struct TreeLoader<'a> {
    trees: &'a InputTrees,
    root: Digest,
    /// The directories that have been read for this tree, with the placeholders of missing ones.
    loaded: HashMap<Digest, Arc<InputDirectory>>,
    /// How many entries those directories have.
    entries_read: u64,
}

impl TreeLoader<'_> {
    fn check_limits(&self, extent: Extent) -> Result<(), Error> {
        let excess = if extent.entries.max(self.entries_read) > MAX_ENTRIES {
            format!("more than {MAX_ENTRIES} entries")
        } else if extent.depth > MAX_DEPTH {
            format!("a depth of more than {MAX_DEPTH}")
        } else if extent.max_path_bytes > MAX_PATH_BYTES {
            format!("a path of more than {MAX_PATH_BYTES} bytes")
        } else if extent.bytes > self.trees.max_bytes {
            format!("more than {} of files, which is the setting execution.max_disk", Size(self.trees.max_bytes))
        } else {
            return Ok(());
        };
        Err(Error::Invalid(format!("the input tree {} has {excess}", self.root)))
    }

    /// Returns the directory at `path`, which is empty or ends in a slash, with all below it.
    fn load_directory(
        &mut self,
        digest: Digest,
        path: String,
        depth: usize,
    ) -> BoxFuture<'_, Result<Arc<InputDirectory>, Error>> {
        Box::pin(async move {
            if let Some(directory) = self.find_in_memory(&digest) {
                return Ok(directory);
            }
            // The depth is checked on the way down, so that it bounds the recursion.
            self.check_limits(Extent { depth, max_path_bytes: path.len().saturating_sub(1), ..Extent::default() })?;
            let Some(Listing { directory, is_certain }) = self.read_listing(digest, &path).await? else {
                return Ok(self.remember(InputDirectory::placeholder(digest)));
            };
            let reapi::Directory { files, symlinks, directories, .. } = directory;
            self.entries_read += (files.len() + symlinks.len() + directories.len()) as u64;
            self.check_limits(Extent::default())?;

            let mut entries = listing::leaf_entries(digest, files, symlinks, &path)?;
            for reapi::DirectoryNode { name, digest: child_digest } in directories {
                let child_digest = listing::child_digest(digest, child_digest, &path, &name)?;
                let child = self.load_directory(child_digest, format!("{path}{name}/"), depth + 1).await?;
                entries.push(InputEntry { name: name.into(), node: InputNode::Directory(child) });
            }
            let mut directory = InputDirectory::new(digest, entries, &path)?;
            directory.extent.is_partial |= !is_certain;
            self.check_limits(directory.extent)?;
            Ok(self.remember(directory))
        })
    }

    /// The read is boxed here, so that it takes no room on the stack of each level of [`Self::load_directory`].
    fn read_listing<'a>(&'a self, digest: Digest, path: &'a str) -> BoxFuture<'a, Result<Option<Listing>, Error>> {
        Box::pin(listing::read(&self.trees.cache, digest, path))
    }

    fn find_in_memory(&self, digest: &Digest) -> Option<Arc<InputDirectory>> {
        match self.loaded.get(digest) {
            Some(directory) => Some(directory.clone()),
            None => self.trees.known.lock().get(digest),
        }
    }

    /// Keeps a directory for the rest of this tree, and for other trees if it is whole.
    fn remember(&mut self, directory: InputDirectory) -> Arc<InputDirectory> {
        let directory = Arc::new(directory);
        if !directory.extent.is_partial {
            self.trees.known.lock().insert(&directory);
        }
        self.loaded.insert(directory.digest, directory.clone());
        directory
    }
}
