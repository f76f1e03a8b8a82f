//! Takes what a command has left into the cache, and describes it. It waits for the disk.

use super::paths::{Found, Root, kind, open_file};
use crate::base::size::{MIB, Size};
use crate::base::text::quote;
use crate::base::{files, git};
use crate::cache::{Cache, Digest, DigestFunction, Encoding, Hash, Incoming, Item, MAX_BATCH};
use crate::execution::Error;
use crate::execution::action::{Kind, Output, Plan};
use crate::execution::inputs::{MAX_DEPTH, MAX_ENTRIES};
use crate::proto::raw;
use crate::proto::reapi::{self, command::OutputDirectoryFormat as Format};
use bytes::Bytes;
use hashbrown::HashSet;
use prost::Message;
use rustix::fs::{AtFlags, FileType, Stat};
use rustix::io::Errno;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use tokio_util::sync::CancellationToken;

const PIECE: u64 = MIB;

pub struct Collector<'a> {
    cache: &'a Arc<Cache>,
    plan: &'a Plan,
    cancel: &'a CancellationToken,
    max_bytes: u64,
    bytes: u64,
    entries: u64,
    waiting: Vec<Incoming>,
    waiting_bytes: u64,
    /// All that the result names, each tree after what is in it.
    blobs: Vec<Digest>,
    seen: HashSet<Digest>,
}

/// A tree's Directory messages, each once and after all of its children.
#[derive(Default)]
struct Directories {
    encoded: Vec<Bytes>,
    seen: HashSet<Digest>,
}

fn failure(path: &str) -> impl Fn(Errno) -> Error {
    move |error| match error {
        Errno::XDEV => Error::Invalid(format!("the output {} leaves the input root through a link", quote(path))),
        _ => Error::Failed(format!("cannot read the output {}: {}", quote(path), io::Error::from(error))),
    }
}

fn unfit(path: &str, why: &str) -> Error {
    Error::Unmet(format!("the output {} {why}", quote(path)))
}

fn link_target(parent: &OwnedFd, name: &[u8], path: &str) -> Result<String, Error> {
    let target = rustix::fs::readlinkat(parent, name, Vec::new()).map_err(failure(path))?;
    target.into_string().map_err(|_| unfit(path, "is a link whose target is not UTF-8"))
}

fn is_executable(stat: &Stat) -> bool {
    stat.st_mode & 0o100 != 0
}

const SPECIAL: &str = "is neither a file, a folder nor a link";

impl<'a> Collector<'a> {
    pub fn new(cache: &'a Arc<Cache>, plan: &'a Plan, cancel: &'a CancellationToken, max_bytes: u64) -> Self {
        Self {
            cache,
            plan,
            cancel,
            max_bytes,
            bytes: 0,
            entries: 0,
            waiting: Vec::new(),
            waiting_bytes: 0,
            blobs: Vec::new(),
            seen: HashSet::new(),
        }
    }

    /// Returns the blobs, once they are all stored.
    pub async fn finish(mut self) -> Result<Vec<Digest>, Error> {
        self.flush().await?;
        Ok(self.blobs)
    }

    /// Returns whether it must be stored.
    fn add(&mut self, digest: Digest) -> bool {
        let is_new = self.seen.insert(digest);
        self.blobs.extend(is_new.then_some(digest));
        is_new && !self.cache.contains(&digest)
    }

    pub async fn outputs(&mut self, root: &Root<'_>, result: &mut reapi::ActionResult) -> Result<(), Error> {
        for output in &self.plan.outputs {
            let path = output.declared.clone();
            let Some(Found { parent, name, stat }) = root.find(&output.path, false).map_err(failure(&path))? else {
                continue;
            };
            self.count(&path, &stat)?;
            let node_properties = self.properties(&stat);
            match kind(&stat) {
                FileType::RegularFile => {
                    require_kind(output, Kind::File)?;
                    let digest = Some(self.file(open_file(&parent, &name).map_err(failure(&path))?, &path).await?);
                    let is_executable = is_executable(&stat);
                    result.output_files.push(reapi::OutputFile {
                        path,
                        digest,
                        is_executable,
                        node_properties,
                        ..Default::default()
                    });
                }
                FileType::Directory => {
                    require_kind(output, Kind::Folder)?;
                    let folder = files::open_folder(&parent, &name[..]).map_err(failure(&path))?;
                    result.output_directories.push(self.tree(folder, &stat, path).await?);
                }
                FileType::Symlink => {
                    let link =
                        reapi::OutputSymlink { target: link_target(&parent, &name, &path)?, path, node_properties };
                    if self.plan.function.is_native() {
                        self.blob(link.target.clone().into()).await?;
                    }
                    let target = root.find(&output.path, true).ok().flatten();
                    let target = target.map(|it| if kind(&it.stat).is_dir() { Kind::Folder } else { Kind::File });
                    target.map_or(Ok(()), |target| require_kind(output, target))?;
                    result.output_symlinks.extend((output.kind == Kind::Any).then(|| link.clone()));
                    match target.unwrap_or(output.kind) {
                        Kind::Folder => result.output_directory_symlinks.push(link),
                        Kind::File | Kind::Any => result.output_file_symlinks.push(link),
                    }
                }
                _ => return Err(unfit(&path, SPECIAL)),
            }
        }
        Ok(())
    }

    fn count(&mut self, path: &str, stat: &Stat) -> Result<(), Error> {
        self.entries += 1;
        self.bytes += if kind(stat).is_file() { stat.st_size as u64 } else { 0 };
        let excess = if self.entries > MAX_ENTRIES {
            format!("{MAX_ENTRIES} entries")
        } else if self.bytes > self.max_bytes {
            format!("{}, which is the setting execution.max_disk", Size(self.max_bytes))
        } else {
            return if self.cancel.is_cancelled() { Err(Error::Stopping) } else { Ok(()) };
        };
        Err(Error::Exhausted(format!("with {}, the outputs have more than {excess}", quote(path))))
    }

    fn properties(&self, stat: &Stat) -> Option<reapi::NodeProperties> {
        let asked = &self.plan.command.output_node_properties;
        let wants = |name: &str| asked.iter().any(|it| it == name);
        (!asked.is_empty()).then(|| reapi::NodeProperties {
            properties: Vec::new(),
            mtime: wants("mtime")
                .then_some(prost_types::Timestamp { seconds: stat.st_mtime, nanos: stat.st_mtime_nsec as i32 }),
            unix_mode: wants("unix_mode").then_some(stat.st_mode & 0o7777),
        })
    }

    async fn tree(&mut self, folder: OwnedFd, stat: &Stat, path: String) -> Result<reapi::OutputDirectory, Error> {
        let (mut directories, format) = (Directories::default(), self.plan.command.output_directory_format());
        let root = self.folder(folder, stat, &path, 0, &mut directories).await?;
        let mut output = reapi::OutputDirectory { path, ..Default::default() };
        if root.hash.is_native_tree() {
            return Ok(reapi::OutputDirectory { tree_digest: Some(root.to_wire()), ..output });
        }
        if format != Format::TreeOnly {
            for directory in &directories.encoded {
                self.blob(directory.clone()).await?;
            }
            output.root_directory_digest = Some(root.to_wire());
        }
        if format != Format::DirectoryOnly {
            let mut parents_first = directories.encoded.into_iter().rev();
            let mut tree = Vec::new();
            // Unlike a generated encoder, this writes the root even if it is empty, as the API's sorted form asks.
            prost::encoding::bytes::encode(1, &parents_first.next().unwrap_or_default(), &mut tree);
            raw::Tree { root: Bytes::new(), children: parents_first.collect() }.encode_raw(&mut tree);
            (output.tree_digest, output.is_topologically_sorted) =
                (Some(self.blob(tree.into()).await?.to_wire()), true);
        }
        Ok(output)
    }

    async fn folder(
        &mut self,
        folder: OwnedFd,
        stat: &Stat,
        path: &str,
        depth: usize,
        all: &mut Directories,
    ) -> Result<Digest, Error> {
        if depth > MAX_DEPTH {
            return Err(Error::Exhausted(format!("the output {} has a depth of more than {MAX_DEPTH}", quote(path))));
        }
        let entries = files::entries(&folder).and_then(|entries| entries.take(MAX_ENTRIES as usize + 1).collect());
        let mut entries: Vec<_> = entries.map_err(failure(path))?;
        entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let mut directory = reapi::Directory { node_properties: self.properties(stat), ..Default::default() };
        for (name, _) in entries {
            let name = name.into_string().map_err(|_| unfit(path, "holds a name that is not UTF-8"))?;
            let path = format!("{path}/{name}");
            let stat = rustix::fs::statat(&folder, &name, AtFlags::SYMLINK_NOFOLLOW).map_err(failure(&path))?;
            self.count(&path, &stat)?;
            let node_properties = self.properties(&stat);
            match kind(&stat) {
                FileType::RegularFile => {
                    let digest =
                        Some(self.file(open_file(&folder, name.as_bytes()).map_err(failure(&path))?, &path).await?);
                    directory.files.push(reapi::FileNode {
                        name,
                        digest,
                        is_executable: is_executable(&stat),
                        node_properties,
                    });
                }
                FileType::Directory => {
                    let child = files::open_folder(&folder, name.as_str()).map_err(failure(&path))?;
                    let digest = Box::pin(self.folder(child, &stat, &path, depth + 1, all)).await?;
                    directory.directories.push(reapi::DirectoryNode { name, digest: Some(digest.to_wire()) });
                }
                FileType::Symlink => {
                    let target = link_target(&folder, name.as_bytes(), &path)?;
                    directory.symlinks.push(reapi::SymlinkNode { name, target, node_properties });
                }
                _ => return Err(unfit(&path, SPECIAL)),
            }
        }
        if self.plan.function.is_native() {
            return self.native_tree(directory).await;
        }
        let encoded = directory.encode_to_vec();
        let digest = Digest::of(self.plan.function, &encoded);
        all.encoded.extend(all.seen.insert(digest).then(|| encoded.into()));
        Ok(digest)
    }

    async fn native_tree(&mut self, directory: reapi::Directory) -> Result<Digest, Error> {
        let mut named = Vec::new();
        named.extend(directory.files.into_iter().map(|it| (it.name, git::Mode::of_file(it.is_executable), it.digest)));
        named.extend(directory.directories.into_iter().map(|it| (it.name, git::Mode::Tree, it.digest)));
        for link in directory.symlinks {
            named.push((link.name, git::Mode::Link, Some(self.blob(link.target.into()).await?.to_wire())));
        }
        let entries = named.into_iter().filter_map(|(name, mode, digest)| {
            Some(git::Entry { name: name.into(), mode, id: Hash::parse(None, &digest?.hash).ok()?.git_id()? })
        });
        self.store(DigestFunction::NativeTree, git::encode_tree(entries.collect()).into()).await
    }

    pub async fn file(&mut self, file: File, path: &str) -> Result<reapi::Digest, Error> {
        let size = file.metadata()?.len();
        self.cache
            .check_size(size)
            .map_err(|error| Error::Exhausted(format!("for the output {}, {error}", quote(path))))?;
        let cancel = self.cancel;
        let piece = |offset: u64| {
            let mut piece = vec![0; PIECE.min(size - offset) as usize];
            file.read_exact_at(&mut piece, offset)?;
            if cancel.is_cancelled() { Err(Error::Stopping) } else { Ok(Bytes::from(piece)) }
        };
        if size <= PIECE {
            return Ok(self.blob(piece(0)?).await?.to_wire());
        }
        let (mut hasher, offsets) = (self.plan.function.hasher(size), (0..size).step_by(PIECE as usize));
        offsets.clone().try_for_each(|offset| piece(offset).map(|piece| hasher.update(&piece)))?;
        let digest = Digest { hash: hasher.finish(), size };
        if self.add(digest) {
            let mut upload = self.cache.upload(Item::Blob(digest), Encoding::Plain)?;
            for offset in offsets {
                upload.write(piece(offset)?).await?;
            }
            upload.finish().await?;
        }
        Ok(digest.to_wire())
    }

    async fn blob(&mut self, data: Bytes) -> Result<Digest, Error> {
        self.store(self.plan.function, data).await
    }

    async fn store(&mut self, function: DigestFunction, data: Bytes) -> Result<Digest, Error> {
        let digest = Digest::of(function, &data);
        if self.add(digest) {
            self.waiting_bytes += digest.size + 256;
            self.waiting.push(Incoming { digest, data, encoding: Encoding::Plain });
        }
        if self.waiting_bytes >= MAX_BATCH {
            self.flush().await?;
        }
        Ok(digest)
    }

    async fn flush(&mut self) -> Result<(), Error> {
        self.waiting_bytes = 0;
        let outcomes = self.cache.put_blobs(std::mem::take(&mut self.waiting)).await;
        outcomes.into_iter().try_for_each(|outcome| outcome.map_err(|error| Error::from(&*error)))
    }
}

fn require_kind(output: &Output, found: Kind) -> Result<(), Error> {
    match (output.kind, found) {
        (Kind::File, Kind::Folder) => Err(unfit(&output.declared, "is listed in output_files, but is a directory")),
        (Kind::Folder, Kind::File) => Err(unfit(&output.declared, "is listed in output_directories, but is a file")),
        _ => Ok(()),
    }
}
