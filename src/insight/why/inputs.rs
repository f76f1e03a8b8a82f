//! Actions' inputs as nodes that they share, and how two sets of inputs differ.

use super::notes::{Key, Notes, key, pack, unpack};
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
/// Entries that one comparison may look at.
const MOST_COMPARED: usize = 1_000_000;

pub type Fingerprint = [u8; 8];

/// This is stored: a change to it needs one to schema.sql.
#[derive(Default, Serialize, Deserialize)]
pub struct Node {
    pub files: Vec<(String, Fingerprint)>,
    /// Each with what comes before its paths.
    pub children: Vec<(String, Key)>,
}

impl Stored for Node {
    const VERSION: u8 = 1;
}

pub fn fingerprint(kind: &str, content: &str) -> Fingerprint {
    let [fingerprint @ .., _, _, _, _, _, _, _, _] = key([kind.as_bytes(), content.as_bytes()]);
    fingerprint
}

pub type Files = BTreeMap<String, Fingerprint>;

impl Notes<'_> {
    fn node(self, id: Key) -> rusqlite::Result<Option<Node>> {
        let data = self.row("SELECT content FROM nodes WHERE key = ?", [id], |row| row.get::<_, Vec<u8>>(0))?;
        Ok(data.and_then(|data| unpack(&data)))
    }

    /// Its children must have been added or renewed today.
    pub fn add_node(self, id: Key, node: &Node) -> rusqlite::Result<Key> {
        if self.run("UPDATE nodes SET day = ? WHERE key = ?", params![self.today, id])? == 0 {
            self.run("INSERT INTO nodes VALUES (?, ?, ?)", params![id, self.today, pack(node)])?;
        }
        Ok(id)
    }

    /// Marks a node and all below it as used today. Returns whether there is such a node.
    pub fn renew(self, root: Key) -> rusqlite::Result<bool> {
        let mut waiting = vec![root];
        while let Some(id) = waiting.pop() {
            if self.run("UPDATE nodes SET day = ?1 WHERE key = ?2 AND day < ?1", params![self.today, id])? > 0 {
                waiting.extend(self.node(id)?.unwrap_or_default().children.into_iter().map(|(_, child)| child));
            }
        }
        Ok(self.row("SELECT 1 FROM nodes WHERE key = ?", [root], |_| Ok(()))?.is_some())
    }

    /// `None` unless all its folders are in the CAS.
    pub fn add_tree(
        self,
        cache: &Arc<Cache>,
        runtime: &Handle,
        root: Digest,
        depth: usize,
    ) -> rusqlite::Result<Option<Key>> {
        let id = key([root.hash.hex().as_bytes()]);
        if !cache.contains(&root) || depth > MAX_DEPTH {
            return Ok(self.renew(id)?.then_some(id));
        } else if self.renew(id)? {
            return Ok(Some(id));
        }
        let Some((mut node, folders)) = runtime.block_on(listing(cache, root)) else { return Ok(None) };
        for (name, folder) in folders {
            let Some(child) = self.add_tree(cache, runtime, folder, depth + 1)? else { return Ok(None) };
            node.children.push((name + "/", child));
        }
        self.add_node(id, &node).map(Some)
    }

    /// The files of each, without some that are the same in both. `None` if they cannot be told.
    pub fn differing_files(self, roots: [Key; 2]) -> rusqlite::Result<Option<[Files; 2]>> {
        // A file of a log may be in several sets, so one that seems to have come or gone may be in one that both share.
        match self.files(roots, true)? {
            Some([old, new]) if !old.keys().eq(new.keys()) => self.files(roots, false),
            files => Ok(files),
        }
    }

    fn files(self, roots: [Key; 2], skips_shared: bool) -> rusqlite::Result<Option<[Files; 2]>> {
        let (mut files, mut seen, mut count) = ([Files::new(), Files::new()], [HashSet::new(), HashSet::new()], 0);
        let mut levels = roots.map(|root| vec![(String::new(), root)]);
        while levels.iter().any(|level| !level.is_empty()) {
            for (level, seen) in levels.iter_mut().zip(&mut seen) {
                level.retain(|place| seen.insert(place.clone()));
            }
            let [old, new] =
                levels.each_ref().map(|level| level.iter().filter(|_| skips_shared).cloned().collect::<HashSet<_>>());
            let shared = &old & &new;
            for (level, files) in levels.iter_mut().zip(&mut files) {
                for (prefix, id) in std::mem::take(level).into_iter().filter(|place| !shared.contains(place)) {
                    let Some(node) = self.node(id)? else { return Ok(None) };
                    count += (node.files.len() + node.children.len()) * (1 + prefix.len() / 256);
                    if count > MOST_COMPARED {
                        return Ok(None);
                    }
                    files.extend(node.files.into_iter().map(|(name, content)| (format!("{prefix}{name}"), content)));
                    level.extend(node.children.into_iter().map(|(name, child)| (format!("{prefix}{name}"), child)));
                }
            }
        }
        Ok(Some(files))
    }
}

/// A folder's files, and its folders.
async fn listing(cache: &Arc<Cache>, folder: Digest) -> Option<(Node, Vec<(String, Digest)>)> {
    let (mut node, mut folders) = (Node::default(), Vec::new());
    if folder.hash.is_native_tree() {
        for entry in cache.read_native_tree(&folder).await.ok()? {
            let name = String::from_utf8_lossy(&entry.name).into_owned();
            match entry.mode {
                git::Mode::Tree => folders.push((name, Digest::without_size(Hash::native(git::Kind::Tree, entry.id)))),
                mode => node.files.push((name, fingerprint(&format!("{mode:?}"), &entry.id.to_string()))),
            }
        }
        return Some((node, folders));
    }
    let directory: reapi::Directory = proto::decode_nested(cache.read_message(&folder).await.ok()?.0).ok()?;
    for file in directory.files {
        node.files.push((file.name, fingerprint(if file.is_executable { "x" } else { "f" }, &file.digest?.hash)));
    }
    node.files.extend(directory.symlinks.into_iter().map(|link| (link.name, fingerprint("l", &link.target))));
    for child in directory.directories {
        folders.push((child.name, Digest::from_wire(Some(folder.hash.function()), &child.digest?).ok()?));
    }
    Some((node, folders))
}
