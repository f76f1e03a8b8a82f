//! Copies trees between git objects and the CAS, where in compatible mode a tree is Directory messages with SHA-256 digests.

use super::Sources;
use super::import::Import;
use super::objects::{check_size, child_depth, leads_upwards, quote_path};
use crate::base::git::{self, Id, Kind};
use crate::cache::{Digest, DigestFunction, Encoding, Hash, Incoming, MAX_BATCH, Root};
use crate::proto::{self, reapi};
use crate::targets::{Error, Mode};
use bytes::Bytes;
use hashbrown::{HashMap, HashSet};
use prost::Message;

/// What each blob counts for in a batch beyond its content, so that a batch of tiny blobs is bounded too.
const BLOB_OVERHEAD: u64 = 256;

/// Whether a tree may go to the CAS with links that leave their directory. No build may have such a link.
#[derive(Clone, Copy, PartialEq)]
pub enum UpwardLinks {
    Allow,
    Refuse,
}

impl Sources<'_> {
    /// Puts an object in the CAS, with all below it.
    pub fn send(&mut self, mode: Mode, kind: Kind, id: Id, upward_links: UpwardLinks) -> Result<Digest, Error> {
        let mut sender =
            ObjectSender { sources: self, mode, upward_links, sent: HashMap::new(), batch: Vec::new(), batch_bytes: 0 };
        let sent = sender.send_and_flush(kind, id);
        if matches!(sent, Err(Error::Unknown(_))) && kind == Kind::Tree {
            // An object that is missing below a tree may mean that the git store is damaged.
            self.verify(id)?;
        }
        let digest = sent?;
        let root = match kind {
            Kind::Tree => Root::Directory(digest),
            Kind::Blob => Root::File(digest),
        };
        self.runtime.block_on(self.targets.upload_to_endpoint(root)).map_err(|error| Error::Sync(error.to_string()))?;
        Ok(digest)
    }

    /// Imports the Directory `root` from the CAS, and returns its git tree.
    pub fn receive_directory(&mut self, root: Digest) -> Result<Id, Error> {
        self.runtime.block_on(self.targets.fetch_from_endpoint(&[Root::Directory(root)]))?;
        self.import(|import| import_directory(import, root, &mut HashMap::new(), 0))
    }

    fn read_from_cas(&self, digest: &Digest) -> Result<Bytes, Error> {
        check_size(digest.size)?;
        let content = self.runtime.block_on(self.targets.cache.read_blob(digest))?;
        Ok(content)
    }
}

struct ObjectSender<'a, 's> {
    sources: &'a mut Sources<'s>,
    mode: Mode,
    upward_links: UpwardLinks,
    /// The digests of the objects that have been met so far.
    sent: HashMap<(Kind, Id), Digest>,
    /// The blobs that are yet to be stored.
    batch: Vec<Incoming>,
    batch_bytes: u64,
}

impl ObjectSender<'_, '_> {
    fn send_and_flush(&mut self, kind: Kind, id: Id) -> Result<Digest, Error> {
        let digest = self.send_object(kind, id, 0)?;
        self.flush()?;
        Ok(digest)
    }

    fn send_object(&mut self, kind: Kind, id: Id, depth: usize) -> Result<Digest, Error> {
        if let Some(digest) = self.sent.get(&(kind, id)) {
            return Ok(*digest);
        }
        let digest = match self.mode {
            Mode::Native => self.send_native(kind, id, depth)?,
            Mode::Compatible => self.send_compatible(kind, id, depth)?,
        };
        self.sent.insert((kind, id), digest);
        Ok(digest)
    }

    fn send_native(&mut self, kind: Kind, id: Id, depth: usize) -> Result<Digest, Error> {
        let digest = Digest::without_size(Hash::native(kind, id));
        // A tree may have come to the CAS by another way, with any links.
        let needs_link_check = kind == Kind::Tree && self.upward_links == UpwardLinks::Refuse;
        if !needs_link_check && self.sources.runtime.block_on(self.sources.targets.cache.has_whole(&digest)) {
            return Ok(digest);
        }
        let function = match kind {
            Kind::Blob => DigestFunction::NativeBlob,
            Kind::Tree => {
                self.send_entries(id, depth)?;
                DigestFunction::NativeTree
            }
        };
        let content = self.sources.read(kind, id)?;
        self.put(function, content)?;
        Ok(digest)
    }

    fn send_compatible(&mut self, kind: Kind, id: Id, depth: usize) -> Result<Digest, Error> {
        let content = match kind {
            Kind::Blob => self.sources.read(kind, id)?,
            Kind::Tree => self.send_entries(id, depth)?.encode_to_vec().into(),
        };
        self.put(self.mode.function(), content)
    }

    /// Sends what is in a tree, and returns the tree as a Directory.
    fn send_entries(&mut self, tree: Id, depth: usize) -> Result<reapi::Directory, Error> {
        let mut directory = reapi::Directory::default();
        for entry in self.sources.entries(tree)? {
            let name = self.directory_text(&entry.name)?;
            let digest = self.send_object(entry.mode.kind(), entry.id, child_depth(depth)?)?;
            let digest = Some(digest.to_wire());
            match entry.mode {
                git::Mode::Tree => directory.directories.push(reapi::DirectoryNode { name, digest }),
                git::Mode::Link => {
                    let target = self.sources.read(Kind::Blob, entry.id)?;
                    if leads_upwards(&target) && self.upward_links == UpwardLinks::Refuse {
                        return Err(Error::Sync(format!("the link {} leads upwards", quote_path(&entry.name))));
                    }
                    let target = self.directory_text(&target)?;
                    directory.symlinks.push(reapi::SymlinkNode { name, target, node_properties: None });
                }
                git::Mode::File | git::Mode::Executable => {
                    let is_executable = entry.mode == git::Mode::Executable;
                    directory.files.push(reapi::FileNode { name, digest, is_executable, node_properties: None });
                }
            }
        }
        Ok(directory)
    }

    /// A name or a link's target as a Directory must have it: in UTF-8.
    fn directory_text(&self, bytes: &[u8]) -> Result<String, Error> {
        match str::from_utf8(bytes) {
            Ok(text) => Ok(text.to_owned()),
            // Native mode takes any bytes, and does not use the Directory.
            Err(_) if self.mode == Mode::Native => Ok(String::new()),
            Err(_) => Err(Error::Sync(format!("{} is not UTF-8", quote_path(bytes)))),
        }
    }

    /// Adds a blob to the batch unless the CAS has it, and stores the batch once it is full.
    fn put(&mut self, function: DigestFunction, data: Bytes) -> Result<Digest, Error> {
        let digest = Digest::of(function, &data);
        if !self.sources.targets.cache.contains(&digest) {
            self.batch_bytes += digest.size + BLOB_OVERHEAD;
            self.batch.push(Incoming { digest, data, encoding: Encoding::Plain });
        }
        if self.batch_bytes >= MAX_BATCH {
            self.flush()?;
        }
        Ok(digest)
    }

    fn flush(&mut self) -> Result<(), Error> {
        let batch = std::mem::take(&mut self.batch);
        self.batch_bytes = 0;
        for outcome in self.sources.runtime.block_on(self.sources.targets.cache.put_blobs(batch)) {
            outcome.map_err(|error| Error::Sync(error.to_string()))?;
        }
        Ok(())
    }
}

/// Imports a Directory of the CAS as a tree. `known` has the trees of the directories that have been met so far.
fn import_directory(
    import: &mut Import<'_, '_>,
    digest: Digest,
    known: &mut HashMap<Digest, Id>,
    depth: usize,
) -> Result<Id, Error> {
    if let Some(id) = known.get(&digest) {
        return Ok(*id);
    }
    let invalid = |why: String| Error::Invalid(format!("blob {digest} is not a Directory: {why}"));
    let child_digest =
        |wire: Option<reapi::Digest>| Digest::required(Some(digest.hash.function()), wire.as_ref(), "a digest");
    let encoded = import.sources.read_from_cas(&digest)?;
    let directory: reapi::Directory = proto::decode_nested(encoded).map_err(|error| invalid(error.to_string()))?;

    let mut entries = Vec::new();
    for file in directory.files {
        let content = import.sources.read_from_cas(&child_digest(file.digest)?)?;
        let id = import.put(Kind::Blob, &content)?;
        entries.push(git::Entry { name: file.name.into(), mode: git::Mode::of_file(file.is_executable), id });
    }
    for link in directory.symlinks {
        let id = import.put(Kind::Blob, link.target.as_bytes())?;
        entries.push(git::Entry { name: link.name.into(), mode: git::Mode::Link, id });
    }
    for child in directory.directories {
        let id = import_directory(import, child_digest(child.digest)?, known, child_depth(depth)?)?;
        entries.push(git::Entry { name: child.name.into(), mode: git::Mode::Tree, id });
    }
    if let Some(name) = first_bad_name(&entries) {
        return Err(invalid(format!("{} is there twice, or is not one name", quote_path(name))));
    }
    let id = import.put_tree(entries)?;
    known.insert(digest, id);
    Ok(id)
}

/// The first name that git does not allow, or that has come before.
fn first_bad_name(entries: &[git::Entry]) -> Option<&[u8]> {
    let mut seen = HashSet::new();
    for entry in entries {
        if !git::is_name(&entry.name) || !seen.insert(&entry.name) {
            return Some(&entry.name);
        }
    }
    None
}
