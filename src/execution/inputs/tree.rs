//! An input tree in memory, and the limits on its extent.

use crate::base::text::quote;
use crate::cache::Digest;
use crate::execution::error::Error;
use parking_lot::Mutex;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Instant;

pub const MAX_ENTRIES: u64 = 2_000_000;
pub const MAX_DEPTH: usize = 256;
pub const MAX_NAME_BYTES: usize = 255;
/// This leaves room under the kernel's 4,096 for the path of the root.
pub const MAX_PATH_BYTES: usize = 3900;
pub const MAX_LINK_BYTES: usize = 4095;

pub struct InputDirectory {
    pub digest: Digest,
    /// The entries, sorted by name.
    pub entries: Vec<InputEntry>,
    pub(super) extent: Extent,
    /// When all blobs below were last found present.
    pub(super) last_whole: Mutex<Option<CheckTime>>,
}

pub struct InputEntry {
    pub name: Box<str>,
    pub node: InputNode,
}

pub enum InputNode {
    File(InputFile),
    /// A symbolic link, with its target.
    Link(Box<str>),
    Directory(Arc<InputDirectory>),
}

#[derive(PartialEq)]
pub struct InputFile {
    pub digest: Digest,
    pub mode: u32,
    pub modified: Option<prost_types::Timestamp>,
}

/// The measures of all below a directory, with repeats counted each time.
#[derive(Clone, Copy, Default)]
pub struct Extent {
    pub entries: u64,
    pub bytes: u64,
    pub depth: usize,
    pub max_path_bytes: usize,
    /// Whether something that was not in the cache would have told more.
    pub is_partial: bool,
}

/// The moment of a check that blobs are present.
#[derive(Clone, Copy)]
pub struct CheckTime {
    pub time: Instant,
    /// How many entries the cache had lost by then.
    pub cache_losses: u64,
}

/// The error for the entry `name` of the directory at `path`, which is empty or ends in a slash.
pub fn invalid_input(path: &str, name: &str, why: impl Display) -> Error {
    Error::Invalid(format!("the input {} {why}", quote(&format!("{path}{name}"))))
}

/// The node with this name among entries that are sorted.
pub fn find_entry<'a>(entries: &'a [InputEntry], name: &str) -> Option<&'a InputNode> {
    let index = entries.binary_search_by(|entry| (*entry.name).cmp(name)).ok()?;
    Some(&entries[index].node)
}

impl InputDirectory {
    /// Sorts, checks and measures the entries of the directory at `path`.
    pub(super) fn new(digest: Digest, mut entries: Vec<InputEntry>, path: &str) -> Result<Self, Error> {
        entries.sort_by(|left, right| left.name.cmp(&right.name));
        for [entry, next] in entries.array_windows() {
            if entry.name == next.name {
                return Err(invalid_input(path, &entry.name, "is in its folder twice"));
            }
        }
        let mut extent = Extent::default();
        for entry in &entries {
            let name = &*entry.name;
            if matches!(name, "" | "." | "..") || name.contains(['/', '\0']) || name.len() > MAX_NAME_BYTES {
                let why = format!("must be one name of 1 to {MAX_NAME_BYTES} bytes, and not . or ..");
                return Err(invalid_input(path, name, why));
            }
            extent.add(entry);
        }
        Ok(Self { digest, entries, extent, last_whole: Mutex::default() })
    }

    /// A directory that stands for one that is not in the cache.
    pub(super) fn placeholder(digest: Digest) -> Self {
        let extent = Extent { is_partial: true, ..Extent::default() };
        Self { digest, entries: Vec::new(), extent, last_whole: Mutex::default() }
    }

    pub(super) fn is_placeholder(&self) -> bool {
        self.extent.is_partial && self.entries.is_empty()
    }

    /// About what the tree takes on disk, where each entry fills at least a block.
    pub fn disk_size(&self) -> u64 {
        self.extent.bytes + self.extent.entries * 4096
    }
}

impl Extent {
    /// Counts one more entry of the directory, with all below it.
    fn add(&mut self, entry: &InputEntry) {
        let below = match &entry.node {
            InputNode::File(file) => Self { bytes: file.digest.size, ..Self::default() },
            InputNode::Link(_) => Self::default(),
            InputNode::Directory(directory) => Self { depth: directory.extent.depth + 1, ..directory.extent },
        };
        let slash = usize::from(below.entries > 0);
        self.entries += 1 + below.entries;
        self.bytes = self.bytes.saturating_add(below.bytes);
        self.depth = self.depth.max(below.depth);
        self.max_path_bytes = self.max_path_bytes.max(entry.name.len() + slash + below.max_path_bytes);
        self.is_partial |= below.is_partial;
    }
}
