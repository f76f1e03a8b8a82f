//! Actions' inputs as nodes that they share, and how two sets of inputs differ. A node is a directory in the CAS, or a
//! set in an execution log.

use super::key::{Fingerprint, Key, fingerprint, key};
use super::notes::{Notes, pack, unpack};
use crate::base::git;
use crate::cache::{Cache, Digest, Hash};
use crate::proto::{self, reapi};
use crate::storage::log::Stored;
use hashbrown::HashSet;
use rusqlite::params;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;
use tokio::runtime::Handle;

const MAX_DEPTH: usize = 256;
/// How many entries one comparison may look at.
const MAX_COMPARED_ENTRIES: usize = 1_000_000;
/// An entry counts once more for each so many bytes of its directory's path, since it takes that memory.
const PATH_BYTES_PER_ENTRY: usize = 256;

/// A part of some actions' inputs.
#[derive(Default, Serialize, Deserialize)]
pub struct Node {
    pub files: Vec<InputFile>,
    pub children: Vec<ChildNode>,
}

impl Stored for Node {
    const VERSION: u8 = 1;
}

#[derive(Clone, Serialize, Deserialize)]
pub struct InputFile {
    /// The path from the node on.
    pub path: String,
    pub content: Fingerprint,
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ChildNode {
    /// What comes before the child's paths: a directory's name with its slash, or nothing.
    pub prefix: String,
    pub key: Key,
}

/// Input files by their whole paths.
pub type Files = BTreeMap<String, Fingerprint>;

/// The files of two sets of inputs, without some that are the same in both.
pub struct DifferingFiles {
    pub old: Files,
    pub new: Files,
}

/// What a comparison does with a node that both sides have at the same path.
#[derive(Clone, Copy, PartialEq)]
enum SharedNodes {
    Skip,
    Visit,
}

/// One side of a comparison, which goes through the nodes level by level.
struct Walk {
    /// The nodes to visit next, each with the whole prefix of its paths.
    level: Vec<ChildNode>,
    seen: HashSet<ChildNode>,
    files: Files,
}

impl Walk {
    fn from_root(key: Key) -> Self {
        Self { level: vec![ChildNode { prefix: String::new(), key }], seen: HashSet::new(), files: Files::new() }
    }

    /// Takes the nodes of the current level that have not been seen before.
    fn take_level(&mut self) -> Vec<ChildNode> {
        let mut level = std::mem::take(&mut self.level);
        level.retain(|node| self.seen.insert(node.clone()));
        level
    }

    fn visit(&mut self, prefix: &str, node: Node) {
        for file in node.files {
            self.files.insert(format!("{prefix}{}", file.path), file.content);
        }
        for child in node.children {
            self.level.push(ChildNode { prefix: format!("{prefix}{}", child.prefix), key: child.key });
        }
    }
}

impl Notes<'_> {
    fn node(self, key: Key) -> rusqlite::Result<Option<Node>> {
        let packed: Option<Vec<u8>> = self.row("SELECT content FROM nodes WHERE key = ?", [key], |row| row.get(0))?;
        Ok(packed.and_then(|packed| unpack(&packed)))
    }

    /// Adds a node, or marks it as used. Its children must have been added or renewed today.
    pub fn add_node(self, key: Key, node: &Node) -> rusqlite::Result<()> {
        let renewed = self.run("UPDATE nodes SET day = ? WHERE key = ?", params![self.today, key])?;
        if renewed == 0 {
            self.run("INSERT INTO nodes VALUES (?, ?, ?)", params![key, self.today, pack(node)])?;
        }
        Ok(())
    }

    /// Marks a node and all below it as used today. Returns whether there is such a node.
    pub fn renew_nodes(self, root: Key) -> rusqlite::Result<bool> {
        let mut waiting = vec![root];
        while let Some(key) = waiting.pop() {
            let renewed =
                self.run("UPDATE nodes SET day = ?1 WHERE key = ?2 AND day < ?1", params![self.today, key])?;
            if renewed > 0 {
                let children = self.node(key)?.unwrap_or_default().children;
                waiting.extend(children.iter().map(|child| child.key));
            }
        }
        let row = self.row("SELECT 1 FROM nodes WHERE key = ?", [root], |_| Ok(()))?;
        Ok(row.is_some())
    }

    /// Adds the nodes of a tree in the CAS, and returns the key of its root. `None` if a directory is neither noted
    /// nor in the CAS. `depth` counts the directories above it.
    pub fn add_tree(
        self,
        cache: &Arc<Cache>,
        runtime: &Handle,
        root: Digest,
        depth: usize,
    ) -> rusqlite::Result<Option<Key>> {
        let root_key = key([root.hash.hex().as_bytes()]);
        let is_in_cas = cache.contains(&root);
        if self.renew_nodes(root_key)? {
            return Ok(Some(root_key));
        }
        if !is_in_cas || depth > MAX_DEPTH {
            return Ok(None);
        }
        let Some(listing) = runtime.block_on(Listing::read(cache, root)) else { return Ok(None) };
        let mut node = Node { files: listing.files, children: Vec::new() };
        for Subdirectory { name, digest } in listing.subdirectories {
            let Some(key) = self.add_tree(cache, runtime, digest, depth + 1)? else { return Ok(None) };
            node.children.push(ChildNode { prefix: name + "/", key });
        }
        self.add_node(root_key, &node)?;
        Ok(Some(root_key))
    }

    /// Compares the inputs below two roots. `None` if they are too many, or if a node is gone.
    pub fn differing_files(self, old_root: Key, new_root: Key) -> rusqlite::Result<Option<DifferingFiles>> {
        let Some(files) = self.walk_both(old_root, new_root, SharedNodes::Skip)? else { return Ok(None) };
        if files.old.keys().eq(files.new.keys()) {
            return Ok(Some(files));
        }
        // A file of a log may be in several sets, so one that seems to have come or gone may be in one that both share.
        self.walk_both(old_root, new_root, SharedNodes::Visit)
    }

    fn walk_both(self, old_root: Key, new_root: Key, shared: SharedNodes) -> rusqlite::Result<Option<DifferingFiles>> {
        let mut old = Walk::from_root(old_root);
        let mut new = Walk::from_root(new_root);
        let mut entries = 0;
        while !old.level.is_empty() || !new.level.is_empty() {
            let old_level = old.take_level();
            let new_level = new.take_level();
            let mut skipped = HashSet::new();
            if shared == SharedNodes::Skip {
                let old_nodes: HashSet<_> = old_level.iter().collect();
                skipped.extend(new_level.iter().filter(|node| old_nodes.contains(node)));
            }
            for (walk, level) in [(&mut old, &old_level), (&mut new, &new_level)] {
                for ChildNode { prefix, key } in level.iter().filter(|node| !skipped.contains(node)) {
                    let Some(node) = self.node(*key)? else { return Ok(None) };
                    entries += (node.files.len() + node.children.len()) * (1 + prefix.len() / PATH_BYTES_PER_ENTRY);
                    if entries > MAX_COMPARED_ENTRIES {
                        return Ok(None);
                    }
                    walk.visit(prefix, node);
                }
            }
        }
        Ok(Some(DifferingFiles { old: old.files, new: new.files }))
    }
}

/// The entries of one directory in the CAS.
#[derive(Default)]
struct Listing {
    files: Vec<InputFile>,
    subdirectories: Vec<Subdirectory>,
}

struct Subdirectory {
    name: String,
    digest: Digest,
}

impl Listing {
    /// `None` if the directory is gone or malformed.
    async fn read(cache: &Arc<Cache>, digest: Digest) -> Option<Self> {
        if digest.hash.is_native_tree() {
            Self::read_git_tree(cache, digest).await
        } else {
            Self::read_directory(cache, digest).await
        }
    }

    async fn read_git_tree(cache: &Arc<Cache>, digest: Digest) -> Option<Self> {
        let mut listing = Self::default();
        for entry in cache.read_native_tree(&digest).await.ok()? {
            let name = String::from_utf8_lossy(&entry.name).into_owned();
            match entry.mode {
                git::Mode::Tree => {
                    let digest = Digest::without_size(Hash::native(git::Kind::Tree, entry.id));
                    listing.subdirectories.push(Subdirectory { name, digest });
                }
                mode => {
                    let content = fingerprint(&format!("{mode:?}"), &entry.id.to_string());
                    listing.files.push(InputFile { path: name, content });
                }
            }
        }
        Some(listing)
    }

    async fn read_directory(cache: &Arc<Cache>, digest: Digest) -> Option<Self> {
        let directory: reapi::Directory = {
            let (message, _memory) = cache.read_message(&digest).await.ok()?;
            proto::decode_nested(message).ok()?
        };
        let mut listing = Self::default();
        for file in directory.files {
            let kind = if file.is_executable { "x" } else { "f" };
            listing.files.push(InputFile { path: file.name, content: fingerprint(kind, &file.digest?.hash) });
        }
        for link in directory.symlinks {
            listing.files.push(InputFile { path: link.name, content: fingerprint("l", &link.target) });
        }
        for child in directory.directories {
            let digest = Digest::from_wire(Some(digest.hash.function()), &child.digest?).ok()?;
            listing.subdirectories.push(Subdirectory { name: child.name, digest });
        }
        Some(listing)
    }
}
