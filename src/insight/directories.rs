//! What is in a directory of the cache or among an action's outputs, and whether the cache still has it.

use super::{Error, Insight, Paged, Window};
use crate::base::background::blocking;
use crate::base::git;
use crate::cache::{self, Digest, DigestFunction, Hash};
use crate::proto::{self, raw, reapi};
use bytes::Bytes;

/// Where the cache keeps a directory.
#[derive(Clone)]
pub enum DirectoryRef {
    /// In a blob of its own: a Directory message or a native tree.
    Blob(Digest),
    /// At the root of a Tree message.
    TreeRoot(Digest),
    /// Among the children of a Tree message. `hash` is that of the child, in hexadecimal.
    TreeChild { tree: Digest, hash: String },
}

impl DirectoryRef {
    /// The blob that holds the directory.
    pub fn blob(&self) -> Digest {
        match self {
            Self::Blob(digest) | Self::TreeRoot(digest) | Self::TreeChild { tree: digest, .. } => *digest,
        }
    }
}

pub struct DirectoryListing {
    /// The blob that holds the directory.
    pub digest: Digest,
    /// How many entries the directory has, in and outside the window.
    pub entry_count: usize,
    pub entries: Paged<DirectoryEntry>,
}

pub struct DirectoryEntry {
    /// The entry's name or, for an action's output, its path.
    pub name: String,
    pub kind: EntryKind,
    /// Whether the cache lacks the entry's content.
    pub is_evicted: bool,
}

pub enum EntryKind {
    File { digest: Digest, is_executable: bool },
    Symlink { target: String },
    Directory(DirectoryRef),
}

impl DirectoryEntry {
    /// An entry that has yet to be looked up by [`Insight::check_entries`].
    fn new(name: String, kind: EntryKind) -> Self {
        Self { name, kind, is_evicted: false }
    }
}

impl Insight {
    /// Lists a directory. Entries whose digest is malformed are left out.
    pub async fn directory(&self, directory: &DirectoryRef, window: Window) -> Result<DirectoryListing, Error> {
        let entries = match directory {
            DirectoryRef::Blob(digest) if digest.hash.is_native_tree() => self.native_tree_entries(digest).await?,
            DirectoryRef::Blob(digest) => self.directory_message_entries(digest).await?,
            DirectoryRef::TreeRoot(tree) => self.tree_entries(*tree, None).await?,
            DirectoryRef::TreeChild { tree, hash } => self.tree_entries(*tree, Some(hash.clone())).await?,
        };
        let entry_count = entries.len();
        Ok(DirectoryListing { digest: directory.blob(), entry_count, entries: self.check_entries(entries, window) })
    }

    /// Lists a result's outputs: files, then directories, then symbolic links.
    pub(super) fn outputs(
        &self,
        function: Option<DigestFunction>,
        result: &reapi::ActionResult,
        window: Window,
    ) -> Paged<DirectoryEntry> {
        let files = result.output_files.iter().filter_map(|file| {
            let digest = checked_digest(function, file.digest.as_ref())?;
            Some(DirectoryEntry::new(file.path.clone(), EntryKind::File { digest, is_executable: file.is_executable }))
        });
        let directories = result.output_directories.iter().filter_map(|directory| {
            let location = output_directory(function, directory)?;
            Some(DirectoryEntry::new(directory.path.clone(), EntryKind::Directory(location)))
        });
        // Older versions of the protocol have two lists of links, which newer clients may fill as well.
        let links: Vec<_> = if result.output_symlinks.is_empty() {
            result.output_file_symlinks.iter().chain(&result.output_directory_symlinks).collect()
        } else {
            result.output_symlinks.iter().collect()
        };
        let links = links
            .into_iter()
            .map(|link| DirectoryEntry::new(link.path.clone(), EntryKind::Symlink { target: link.target.clone() }));
        self.check_entries(files.chain(directories).chain(links), window)
    }

    /// Selects the entries in the window, and looks only those up in the cache.
    fn check_entries(&self, all: impl IntoIterator<Item = DirectoryEntry>, window: Window) -> Paged<DirectoryEntry> {
        let cache = &self.sources.cache;
        let mut selected = window.select(all);
        for entry in &mut selected.items {
            match &mut entry.kind {
                EntryKind::File { digest, .. } => {
                    entry.is_evicted = !cache.contains(digest);
                    *digest = cache.sized(*digest);
                }
                EntryKind::Directory(directory) => entry.is_evicted = !cache.contains(&directory.blob()),
                EntryKind::Symlink { .. } => {}
            }
        }
        selected
    }

    async fn native_tree_entries(&self, tree: &Digest) -> Result<Vec<DirectoryEntry>, cache::Error> {
        let mut entries = Vec::new();
        for git::Entry { name, mode, id } in self.sources.cache.read_native_tree(tree).await? {
            let digest = Digest::without_size(Hash::native(mode.kind(), id));
            let kind = if mode == git::Mode::Tree {
                EntryKind::Directory(DirectoryRef::Blob(digest))
            } else {
                EntryKind::File { digest, is_executable: mode == git::Mode::Executable }
            };
            entries.push(DirectoryEntry::new(String::from_utf8_lossy(&name).into_owned(), kind));
        }
        Ok(entries)
    }

    async fn directory_message_entries(&self, digest: &Digest) -> Result<Vec<DirectoryEntry>, cache::Error> {
        let (message, _memory) = self.sources.cache.read_message(digest).await?;
        let Ok(directory) = proto::decode_nested(message) else {
            return Err(cache::Error::Invalid(format!("blob {digest} is not a Directory")));
        };
        Ok(entries_of(digest.hash.function(), directory, DirectoryRef::Blob))
    }

    /// The entries of the child of a Tree message that has this hash or, without one, of its root.
    async fn tree_entries(&self, tree: Digest, child: Option<String>) -> Result<Vec<DirectoryEntry>, cache::Error> {
        let (message, _memory) = self.sources.cache.read_message(&tree).await?;
        let function = tree.hash.function();
        let Some(directory) = blocking(move || find_in_tree(function, message, child)).await else {
            return Err(cache::Error::Invalid(format!("blob {tree} is not a Tree with that folder")));
        };
        Ok(entries_of(function, directory, |child| DirectoryRef::TreeChild { tree, hash: child.hash.hex() }))
    }
}

/// A digest from a client's message. `None` if it is absent or malformed.
pub(super) fn checked_digest(function: Option<DigestFunction>, wire: Option<&reapi::Digest>) -> Option<Digest> {
    Digest::from_wire(function, wire?).ok()
}

fn output_directory(function: Option<DigestFunction>, output: &reapi::OutputDirectory) -> Option<DirectoryRef> {
    match checked_digest(function, output.tree_digest.as_ref()) {
        Some(tree) if tree.hash.is_native_tree() => Some(DirectoryRef::Blob(tree)),
        Some(tree) => Some(DirectoryRef::TreeRoot(tree)),
        None => checked_digest(function, output.root_directory_digest.as_ref()).map(DirectoryRef::Blob),
    }
}

/// A Tree message does not name its children's hashes, so finding one may hash them all.
fn find_in_tree(function: DigestFunction, message: Bytes, child_hash: Option<String>) -> Option<reapi::Directory> {
    let raw::Tree { root, children } = proto::decode(message).ok()?;
    let encoded = match child_hash {
        Some(hash) => children.into_iter().find(|child| Digest::of(function, child).hash.hex() == hash)?,
        None => root,
    };
    proto::decode_nested(encoded).ok()
}

/// The entries of a Directory message: directories, then files, then symbolic links. `locate` says where the
/// subdirectory with a digest is kept.
fn entries_of(
    function: DigestFunction,
    directory: reapi::Directory,
    locate: impl Fn(Digest) -> DirectoryRef,
) -> Vec<DirectoryEntry> {
    let mut entries = Vec::new();
    for child in directory.directories {
        if let Some(digest) = checked_digest(Some(function), child.digest.as_ref()) {
            entries.push(DirectoryEntry::new(child.name, EntryKind::Directory(locate(digest))));
        }
    }
    for file in directory.files {
        if let Some(digest) = checked_digest(Some(function), file.digest.as_ref()) {
            entries.push(DirectoryEntry::new(file.name, EntryKind::File { digest, is_executable: file.is_executable }));
        }
    }
    for link in directory.symlinks {
        entries.push(DirectoryEntry::new(link.name, EntryKind::Symlink { target: link.target }));
    }
    entries
}
