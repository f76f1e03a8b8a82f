//! Input trees, checked and held in memory. Trees share their common folders, and a folder that a slot still holds is
//! not read again, so the work follows what is new.

use super::Error;
use crate::base::background::blocking;
use crate::base::git;
use crate::base::size::Size;
use crate::base::text::quote;
use crate::cache::{Cache, Digest, Hash, Item};
use crate::proto::{self, reapi};
use futures_util::future::BoxFuture;
use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use tokio::sync::Semaphore;

pub const MAX_ENTRIES: u64 = 2_000_000;
pub const MAX_DEPTH: usize = 256;
pub const MAX_NAME: usize = 255;
/// It leaves room under the kernel's 4,096 for the path of the root.
pub const MAX_PATH: usize = 3900;
const MAX_LINK: usize = 4095;
/// Bounds the memory of trees that are being read.
const LOADS: usize = 8;
/// A check renews the blobs, so it is repeated this often even if nothing has left the cache.
const CHECK_LIFE: Duration = Duration::from_secs(10);
/// Checking more files than this is for another thread.
const QUICK_ENTRIES: u64 = 2000;

pub struct Folder {
    pub digest: Digest,
    /// Sorted by name.
    pub entries: Vec<(Box<str>, Node)>,
    extent: Extent,
    /// When all below was last found present, and how many entries the cache had lost by then.
    checked: Mutex<Option<(Instant, u64)>>,
}

pub enum Node {
    File(File),
    Link(Box<str>),
    Folder(Arc<Folder>),
}

#[derive(PartialEq)]
pub struct File {
    pub digest: Digest,
    pub mode: u32,
    /// Seconds and nanoseconds.
    pub modified: Option<(i64, i32)>,
}

/// Of all below a folder, with repeats counted each time.
#[derive(Clone, Copy, Default)]
struct Extent {
    entries: u64,
    bytes: u64,
    depth: usize,
    longest_path: usize,
    /// Something that was not in the cache would have told more.
    is_partial: bool,
}

pub struct Trees {
    pub cache: Arc<Cache>,
    max_bytes: u64,
    /// With the length at which dead entries are next swept out.
    known: Mutex<(HashMap<Digest, Weak<Folder>>, usize)>,
    loads: Semaphore,
}

impl Trees {
    pub fn new(cache: Arc<Cache>, max_bytes: u64) -> Self {
        Self { cache, max_bytes, known: Mutex::default(), loads: Semaphore::new(LOADS) }
    }

    /// Succeeds only if every blob of the tree is in the cache.
    pub async fn load(&self, root: Digest) -> Result<Arc<Folder>, Error> {
        let _turn = self.loads.acquire().await;
        let mut load = Load { trees: self, root, read: HashMap::new(), entries: 0 };
        let folder = load.folder(root, String::new(), 0).await?;
        let (cache, checked) = (self.cache.clone(), folder.clone());
        let check = move || {
            let mut check = Check {
                now: (Instant::now(), cache.losses()),
                cache: &cache,
                seen: HashMap::new(),
                missing: Vec::new(),
            };
            check.folder(&checked);
            let mut distinct = HashSet::new();
            check.missing.into_iter().filter(|digest| distinct.insert(*digest)).collect::<Vec<_>>()
        };
        match if folder.extent.entries <= QUICK_ENTRIES { check() } else { blocking(check).await } {
            missing if !missing.is_empty() => Err(Error::Missing(missing)),
            // They were uploaded just now.
            _ if folder.extent.is_partial => Err(Error::Missing(
                load.read.into_iter().filter(|(_, it)| it.is_placeholder()).map(|(digest, _)| digest).collect(),
            )),
            _ => Ok(folder),
        }
    }

    fn remember(&self, folder: &Arc<Folder>) {
        let (known, sweep_at) = &mut *self.known.lock();
        if known.len() >= *sweep_at {
            known.retain(|_, folder| folder.strong_count() > 0);
            *sweep_at = 2 * known.len() + 1000;
        }
        known.insert(folder.digest, Arc::downgrade(folder));
    }
}

impl Folder {
    /// About what it takes on disk, where each entry fills at least a block.
    pub fn disk_size(&self) -> u64 {
        self.extent.bytes + self.extent.entries * 4096
    }

    /// It stands for one that is not in the cache.
    fn is_placeholder(&self) -> bool {
        self.extent.is_partial && self.entries.is_empty()
    }
}

/// With whether all that it says is certain.
type Listing = (reapi::Directory, bool);

struct Load<'a> {
    trees: &'a Trees,
    root: Digest,
    read: HashMap<Digest, Arc<Folder>>,
    entries: u64,
}

impl Load<'_> {
    fn check_extent(&self, Extent { entries, bytes, depth, longest_path, .. }: Extent) -> Result<(), Error> {
        let excess = if entries.max(self.entries) > MAX_ENTRIES {
            format!("more than {MAX_ENTRIES} entries")
        } else if depth > MAX_DEPTH {
            format!("a depth of more than {MAX_DEPTH}")
        } else if longest_path > MAX_PATH {
            format!("a path of more than {MAX_PATH} bytes")
        } else if bytes > self.trees.max_bytes {
            format!("more than {} of files, which is the setting execution.max_disk", Size(self.trees.max_bytes))
        } else {
            return Ok(());
        };
        Err(Error::Invalid(format!("the input tree {} has {excess}", self.root)))
    }

    /// `path` is empty or ends in a slash.
    fn folder(&mut self, digest: Digest, path: String, depth: usize) -> BoxFuture<'_, Result<Arc<Folder>, Error>> {
        Box::pin(async move {
            let known = self.read.get(&digest).cloned().or_else(|| self.trees.known.lock().0.get(&digest)?.upgrade());
            if let Some(folder) = known {
                return Ok(folder);
            }
            self.check_extent(Extent { depth, longest_path: path.len().saturating_sub(1), ..Extent::default() })?;
            let (mut entries, mut extent) = (Vec::new(), Extent::default());
            match self.directory(digest, &path).await? {
                None => extent.is_partial = true,
                Some((reapi::Directory { files, symlinks, directories, .. }, is_certain)) => {
                    self.entries += (files.len() + symlinks.len() + directories.len()) as u64;
                    self.check_extent(extent)?;
                    entries = leaves(digest, &path, files, symlinks)?;
                    for reapi::DirectoryNode { name, digest: child } in directories {
                        let child = child_digest(digest, child, &path, &name)?;
                        let child = self.folder(child, format!("{path}{name}/"), depth + 1).await?;
                        entries.push((name.into(), Node::Folder(child)));
                    }
                    extent = order_and_measure(&mut entries, &path)?;
                    extent.is_partial |= !is_certain;
                    self.check_extent(extent)?;
                }
            }
            let folder = Arc::new(Folder { digest, entries, extent, checked: Mutex::default() });
            if !extent.is_partial {
                self.trees.remember(&folder);
            }
            self.read.insert(digest, folder.clone());
            Ok(folder)
        })
    }

    /// Boxed here, so that it takes no room on the stack of each level of [`Self::folder`].
    fn directory<'a>(&'a self, digest: Digest, path: &'a str) -> BoxFuture<'a, Result<Option<Listing>, Error>> {
        Box::pin(self.read_directory(digest, path))
    }

    async fn read_directory(&self, digest: Digest, path: &str) -> Result<Option<Listing>, Error> {
        tokio::task::coop::consume_budget().await;
        if digest.hash.is_native_tree() {
            return match self.trees.cache.read_native_tree(&digest).await {
                Err(error) if error.is_absent() => Ok(None),
                entries => self.native_directory(entries?, path).await.map(Some),
            };
        }
        let (data, _memory) = match self.trees.cache.read_message(&digest).await {
            Err(error) if error.is_absent() => return Ok(None),
            read => read?,
        };
        let wrong = |error| format!("the input folder {}, blob {digest}, is not a Directory: {error}", quote(path));
        proto::decode_nested(data)
            .map(|directory| Some((directory, true)))
            .map_err(|error| Error::Invalid(wrong(error)))
    }

    /// A git tree tells neither sizes nor the targets of links. A link whose blob is missing passes for a file, so that
    /// it is reported.
    async fn native_directory(&self, entries: Vec<git::Entry>, path: &str) -> Result<Listing, Error> {
        let (cache, mut directory, mut is_certain) = (&self.trees.cache, reapi::Directory::default(), true);
        for git::Entry { name, mode, id } in entries {
            let name = String::from_utf8(name).map_err(|error| {
                wrong_input(path, &String::from_utf8_lossy(error.as_bytes()), "has a name that is not UTF-8")
            })?;
            let hash = Hash::native(mode.kind(), id);
            let size = cache.size_of(&Item::UnsizedBlob(hash));
            let blob = Digest { hash, size: size.unwrap_or(0) };
            is_certain &= size.is_some();
            let digest = Some(blob.to_wire());
            match mode {
                git::Mode::Tree => directory.directories.push(reapi::DirectoryNode { name, digest }),
                git::Mode::Link if size.is_some() => {
                    let target =
                        if blob.size > MAX_LINK as u64 { Ok(Default::default()) } else { cache.read_blob(&blob).await };
                    let target = String::from_utf8(target.map_err(|error| Error::reading(blob, error))?.into());
                    let target = target.map_err(|_| wrong_input(path, &name, "is a link whose target is not UTF-8"))?;
                    directory.symlinks.push(reapi::SymlinkNode { name, target, node_properties: None });
                }
                _ => {
                    let is_executable = mode == git::Mode::Executable;
                    directory.files.push(reapi::FileNode { name, digest, is_executable, node_properties: None });
                }
            }
        }
        Ok((directory, is_certain))
    }
}

fn wrong_input(path: &str, name: &str, why: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("the input {} {why}", quote(&format!("{path}{name}"))))
}

fn child_digest(parent: Digest, wire: Option<reapi::Digest>, path: &str, name: &str) -> Result<Digest, Error> {
    Digest::required(Some(parent.hash.function()), wire.as_ref(), "it")
        .map_err(|error| wrong_input(path, name, format_args!("has a wrong digest: {error}")))
}

fn leaves(
    parent: Digest,
    path: &str,
    files: Vec<reapi::FileNode>,
    links: Vec<reapi::SymlinkNode>,
) -> Result<Vec<(Box<str>, Node)>, Error> {
    let files = files.into_iter().map(|file| {
        let properties = file.node_properties.unwrap_or_default();
        let execute = if file.is_executable { 0o111 } else { 0 };
        let node = File {
            digest: child_digest(parent, file.digest, path, &file.name)?,
            mode: properties.unix_mode.map_or(0o644 | execute, |mode| mode & 0o777 | execute & 0o100),
            modified: properties.mtime.map(|time| (time.seconds, time.nanos.clamp(0, 999_999_999))),
        };
        Ok((file.name.into(), Node::File(node)))
    });
    let links = links.into_iter().map(|link| {
        if !(1..=MAX_LINK).contains(&link.target.len()) || link.target.contains('\0') {
            return Err(wrong_input(
                path,
                &link.name,
                format_args!("needs a target of 1 to {MAX_LINK} bytes, without NUL"),
            ));
        }
        Ok((link.name.into(), Node::Link(link.target.into())))
    });
    files.chain(links).collect()
}

fn order_and_measure(entries: &mut [(Box<str>, Node)], path: &str) -> Result<Extent, Error> {
    entries.sort_by(|a, b| a.0.cmp(&b.0));
    if let Some([(name, _), _]) = entries.array_windows().find(|[a, b]| a.0 == b.0) {
        return Err(wrong_input(path, name, "is in its folder twice"));
    }
    entries.iter().try_fold(Extent::default(), |sum, (name, node)| {
        if matches!(&**name, "" | "." | "..") || name.contains(['/', '\0']) || name.len() > MAX_NAME {
            return Err(wrong_input(
                path,
                name,
                format_args!("must be one name of 1 to {MAX_NAME} bytes, and not . or .."),
            ));
        }
        let below = match node {
            Node::File(file) => Extent { bytes: file.digest.size, ..Extent::default() },
            Node::Link(_) => Extent::default(),
            Node::Folder(folder) => Extent { depth: folder.extent.depth + 1, ..folder.extent },
        };
        Ok(Extent {
            entries: sum.entries + below.entries + 1,
            bytes: sum.bytes.saturating_add(below.bytes),
            depth: sum.depth.max(below.depth),
            longest_path: sum.longest_path.max(name.len() + below.longest_path + usize::from(below.entries > 0)),
            is_partial: sum.is_partial || below.is_partial,
        })
    })
}

struct Check<'a> {
    cache: &'a Cache,
    now: (Instant, u64),
    seen: HashMap<Digest, bool>,
    missing: Vec<Digest>,
}

impl Check<'_> {
    /// Returns whether all of it is there.
    fn folder(&mut self, folder: &Folder) -> bool {
        if folder.checked.lock().is_some_and(|(time, losses)| losses == self.now.1 && time + CHECK_LIFE > self.now.0) {
            return true;
        }
        if let Some(&is_whole) = self.seen.get(&folder.digest) {
            return is_whole;
        }
        let mut is_whole = self.blob(folder.digest) && !folder.is_placeholder();
        for (_, node) in &folder.entries {
            is_whole &= match node {
                Node::File(file) => self.blob(file.digest),
                Node::Link(_) => true,
                Node::Folder(child) => self.folder(child),
            };
        }
        *folder.checked.lock() = is_whole.then_some(self.now);
        self.seen.insert(folder.digest, is_whole);
        is_whole
    }

    fn blob(&mut self, digest: Digest) -> bool {
        let is_there = self.cache.contains(&digest);
        self.missing.extend((!is_there).then_some(digest));
        is_there
    }
}
