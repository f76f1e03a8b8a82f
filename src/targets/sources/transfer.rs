//! Between git objects and the CAS, where in compatible mode a tree is Directory messages with SHA-256 digests.

use super::import::Import;
use super::{Sources, check_size, deeper, is_upwards, shown};
use crate::base::git::{self, Id, Kind};
use crate::cache::{Digest, DigestFunction, Encoding, Hash, Incoming, MAX_BATCH, Root};
use crate::proto::{self, reapi};
use crate::targets::{Error, Mode};
use bytes::Bytes;
use hashbrown::HashMap;
use prost::Message;

struct Sending<'a, 's> {
    sources: &'a mut Sources<'s>,
    mode: Mode,
    allows_upwards_links: bool,
    sent: HashMap<(Kind, Id), Digest>,
    waiting: Vec<Incoming>,
    waiting_bytes: u64,
}

impl Sources<'_> {
    /// Puts an object in the CAS, with all below it. No build may have a link that leads upwards.
    pub fn send(&mut self, mode: Mode, kind: Kind, id: Id, allows_upwards_links: bool) -> Result<Digest, Error> {
        let mut sending = Sending {
            sources: self,
            mode,
            allows_upwards_links,
            sent: HashMap::new(),
            waiting: Vec::new(),
            waiting_bytes: 0,
        };
        let sent = sending.object(kind, id, 0).and_then(|digest| sending.flush().map(|()| digest));
        if matches!(sent, Err(Error::Unknown(_))) && kind == Kind::Tree {
            self.verify(id)?;
        }
        let root = if kind == Kind::Tree { Root::Directory(sent?) } else { Root::File(sent?) };
        self.runtime.block_on(self.targets.publish(root)).map_err(|error| Error::Sync(error.to_string()))?;
        Ok(root.digest())
    }

    /// Imports the Directory `root` from the CAS.
    pub fn receive_directory(&mut self, root: Digest) -> Result<Id, Error> {
        self.runtime.block_on(self.targets.collect(&[Root::Directory(root)]))?;
        self.import(|import| receive(import, root, &mut HashMap::new(), 0))
    }

    fn read_from_cas(&self, digest: &Digest) -> Result<Bytes, Error> {
        check_size(digest.size)?;
        Ok(self.runtime.block_on(self.targets.cache.read_blob(digest))?)
    }
}

impl Sending<'_, '_> {
    fn object(&mut self, kind: Kind, id: Id, depth: usize) -> Result<Digest, Error> {
        if let Some(digest) = self.sent.get(&(kind, id)) {
            return Ok(*digest);
        }
        let (cache, native) = (&self.sources.targets.cache, Digest::without_size(Hash::native(kind, id)));
        // A tree may have come to the CAS by another way, with any links.
        let needs_no_check = kind == Kind::Blob || self.allows_upwards_links;
        let digest = match (self.mode, kind) {
            (Mode::Native, _) if needs_no_check && self.sources.runtime.block_on(cache.has_whole(&native)) => native,
            (Mode::Compatible, Kind::Tree) => {
                let directory = self.directory(id, depth)?.encode_to_vec();
                self.put(self.mode.function(), directory.into())?
            }
            (Mode::Native, Kind::Tree) => {
                self.directory(id, depth)?;
                let content = self.sources.read(kind, id)?;
                self.put(DigestFunction::NativeTree, content)?
            }
            (_, Kind::Blob) => {
                let content = self.sources.read(kind, id)?;
                self.put(self.mode.function(), content)?
            }
        };
        let digest = if self.mode == Mode::Native { native } else { digest };
        self.sent.insert((kind, id), digest);
        Ok(digest)
    }

    /// Sends what is in the tree.
    fn directory(&mut self, tree: Id, depth: usize) -> Result<reapi::Directory, Error> {
        let (mut directory, is_native) = (reapi::Directory::default(), self.mode == Mode::Native);
        let text = |bytes: &[u8]| match str::from_utf8(bytes) {
            Err(_) if !is_native => Err(Error::Sync(format!("{} is not UTF-8", shown(bytes)))),
            text => Ok(text.unwrap_or_default().to_owned()),
        };
        for entry in self.sources.entries(tree)? {
            let (name, digest) =
                (text(&entry.name)?, Some(self.object(entry.mode.kind(), entry.id, deeper(depth)?)?.to_wire()));
            match entry.mode {
                git::Mode::Tree => directory.directories.push(reapi::DirectoryNode { name, digest }),
                git::Mode::Link => {
                    let target = self.sources.read(Kind::Blob, entry.id)?;
                    if is_upwards(&target) && !self.allows_upwards_links {
                        return Err(Error::Sync(format!("the link {} leads upwards", shown(&entry.name))));
                    }
                    directory.symlinks.push(reapi::SymlinkNode { name, target: text(&target)?, node_properties: None });
                }
                mode => {
                    let is_executable = mode == git::Mode::Executable;
                    directory.files.push(reapi::FileNode { name, digest, is_executable, node_properties: None });
                }
            }
        }
        Ok(directory)
    }

    fn put(&mut self, function: DigestFunction, data: Bytes) -> Result<Digest, Error> {
        let digest = Digest::of(function, &data);
        if !self.sources.targets.cache.contains(&digest) {
            self.waiting_bytes += digest.size + 256;
            self.waiting.push(Incoming { digest, data, encoding: Encoding::Plain });
        }
        if self.waiting_bytes >= MAX_BATCH {
            self.flush()?;
        }
        Ok(digest)
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.waiting_bytes = 0;
        let outcomes =
            self.sources.runtime.block_on(self.sources.targets.cache.put_blobs(std::mem::take(&mut self.waiting)));
        outcomes.into_iter().try_for_each(|outcome| outcome.map_err(|error| Error::Sync(error.to_string())))
    }
}

fn receive(
    import: &mut Import<'_, '_>,
    digest: Digest,
    known: &mut HashMap<Digest, Id>,
    depth: usize,
) -> Result<Id, Error> {
    if let Some(id) = known.get(&digest) {
        return Ok(*id);
    }
    let wrong = |why: String| Error::Invalid(format!("blob {digest} is not a Directory: {why}"));
    let directory: reapi::Directory =
        proto::decode_nested(import.sources.read_from_cas(&digest)?).map_err(|error| wrong(error.to_string()))?;
    let child = |wire: Option<reapi::Digest>| Digest::required(Some(digest.hash.function()), wire.as_ref(), "a digest");
    let mut entries = Vec::new();
    for file in directory.files {
        let content = import.sources.read_from_cas(&child(file.digest)?)?;
        let (mode, id) = (git::Mode::of_file(file.is_executable), import.put(Kind::Blob, &content)?);
        entries.push(git::Entry { name: file.name.into(), mode, id });
    }
    for link in directory.symlinks {
        let id = import.put(Kind::Blob, link.target.as_bytes())?;
        entries.push(git::Entry { name: link.name.into(), mode: git::Mode::Link, id });
    }
    for folder in directory.directories {
        let id = receive(import, child(folder.digest)?, known, deeper(depth)?)?;
        entries.push(git::Entry { name: folder.name.into(), mode: git::Mode::Tree, id });
    }
    let mut names = hashbrown::HashSet::new();
    if let Some(entry) = entries.iter().find(|entry| !git::is_name(&entry.name) || !names.insert(&entry.name)) {
        return Err(wrong(format!("{} is there twice, or is not one name", shown(&entry.name))));
    }
    drop(names);
    let id = import.put_tree(entries)?;
    known.insert(digest, id);
    Ok(id)
}
