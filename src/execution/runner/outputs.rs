//! Finds the outputs that a command has left, stores them, and describes them in its result. It waits for the disk.
//!
//! Each `path` here is an output's as the client knows it, for the result and for errors.

use super::output_store::OutputStore;
use super::paths::{FoundEntry, LastLink, OutputRoot, file_type, open_file};
use crate::base::size::Size;
use crate::base::text::quote;
use crate::base::{files, git};
use crate::cache::{Digest, Hash};
use crate::execution::action::{ActionPlan, DeclaredOutput, OutputKind};
use crate::execution::error::Error;
use crate::execution::inputs::{MAX_DEPTH, MAX_ENTRIES};
use crate::proto::raw;
use crate::proto::reapi::{self, command::OutputDirectoryFormat};
use bytes::Bytes;
use hashbrown::HashSet;
use prost::Message;
use rustix::fs::{AtFlags, FileType, Stat};
use rustix::io::Errno;
use std::ffi::CString;
use std::io;
use std::os::fd::OwnedFd;
use tokio_util::sync::CancellationToken;

pub struct OutputCollector<'a, 's> {
    store: &'a mut OutputStore<'s>,
    plan: &'a ActionPlan,
    cancel: &'a CancellationToken,
    max_bytes: u64,
    /// The size of the files that have been found so far.
    bytes: u64,
    /// How many files, directories and links have been found so far.
    entries: u64,
}

/// The Directory messages of one output directory, each once and after all of its children.
#[derive(Default)]
struct DirectoryMessages {
    encoded: Vec<Bytes>,
    seen: HashSet<Digest>,
}

fn read_error(path: &str) -> impl Fn(Errno) -> Error {
    move |error| match error {
        Errno::XDEV => Error::Invalid(format!("the output {} leaves the input root through a link", quote(path))),
        _ => Error::Failed(format!("cannot read the output {}: {}", quote(path), io::Error::from(error))),
    }
}

fn unfit_output(path: &str, why: &str) -> Error {
    Error::Unmet(format!("the output {} {why}", quote(path)))
}

fn special_file_error(path: &str) -> Error {
    unfit_output(path, "is neither a file, a folder nor a link")
}

/// Checks that an output is of the kind that the Command has declared.
fn require_kind(output: &DeclaredOutput, found: OutputKind) -> Result<(), Error> {
    let why = match (output.kind, found) {
        (OutputKind::File, OutputKind::Directory) => "is listed in output_files, but is a directory",
        (OutputKind::Directory, OutputKind::File) => "is listed in output_directories, but is a file",
        _ => return Ok(()),
    };
    Err(unfit_output(&output.declared_path, why))
}

fn link_target(parent: &OwnedFd, name: &[u8], path: &str) -> Result<String, Error> {
    let target = rustix::fs::readlinkat(parent, name, Vec::new()).map_err(read_error(path))?;
    target.into_string().map_err(|_| unfit_output(path, "is a link whose target is not UTF-8"))
}

fn is_executable(stat: &Stat) -> bool {
    stat.st_mode & 0o100 != 0
}

/// The names in a directory, in order. Of too many, it reads only enough to go over the limit.
fn sorted_names(directory: &OwnedFd) -> rustix::io::Result<Vec<CString>> {
    let mut names = Vec::new();
    for entry in files::entries(directory)?.take(MAX_ENTRIES as usize + 1) {
        let (name, _file_type) = entry?;
        names.push(name);
    }
    names.sort_unstable();
    Ok(names)
}

/// Encodes a Tree message, with each directory before its children.
fn encode_tree(children_first: Vec<Bytes>) -> Vec<u8> {
    const ROOT_FIELD: u32 = 1;
    let mut parents_first = children_first.into_iter().rev();
    let root = parents_first.next().unwrap_or_default();
    let mut tree = Vec::new();
    // Unlike a generated encoder, this writes the root even if it is empty, as the API's sorted form asks.
    prost::encoding::bytes::encode(ROOT_FIELD, &root, &mut tree);
    raw::Tree { root: Bytes::new(), children: parents_first.collect() }.encode_raw(&mut tree);
    tree
}

fn git_entry(name: String, mode: git::Mode, digest: Option<reapi::Digest>) -> Option<git::Entry> {
    let id = Hash::parse(None, &digest?.hash).ok()?.git_id()?;
    Some(git::Entry { name: name.into(), mode, id })
}

impl<'a, 's> OutputCollector<'a, 's> {
    pub fn new(
        store: &'a mut OutputStore<'s>,
        plan: &'a ActionPlan,
        cancel: &'a CancellationToken,
        max_bytes: u64,
    ) -> Self {
        Self { store, plan, cancel, max_bytes, bytes: 0, entries: 0 }
    }

    /// Adds each declared output that exists to `result`.
    pub async fn collect(&mut self, root: &OutputRoot, result: &mut reapi::ActionResult) -> Result<(), Error> {
        for output in &self.plan.outputs {
            let path = &output.declared_path;
            let Some(found) = root.find(&output.path, LastLink::Keep).map_err(read_error(path))? else { continue };
            self.count(path, &found.stat)?;
            match file_type(&found.stat) {
                FileType::RegularFile => {
                    require_kind(output, OutputKind::File)?;
                    result.output_files.push(self.output_file(&found, path).await?);
                }
                FileType::Directory => {
                    require_kind(output, OutputKind::Directory)?;
                    result.output_directories.push(self.output_directory(&found, path).await?);
                }
                FileType::Symlink => self.add_output_link(root, output, &found, result).await?,
                _ => return Err(special_file_error(path)),
            }
        }
        Ok(())
    }

    /// Counts one entry against the limits, and checks for a cancellation.
    fn count(&mut self, path: &str, stat: &Stat) -> Result<(), Error> {
        let exceeded =
            |limit: String| Error::Exhausted(format!("with {}, the outputs have more than {limit}", quote(path)));
        self.entries += 1;
        if file_type(stat).is_file() {
            self.bytes += stat.st_size as u64;
        }
        if self.entries > MAX_ENTRIES {
            return Err(exceeded(format!("{MAX_ENTRIES} entries")));
        }
        if self.bytes > self.max_bytes {
            return Err(exceeded(format!("{}, which is the setting execution.max_disk", Size(self.max_bytes))));
        }
        if self.cancel.is_cancelled() {
            return Err(Error::Stopping);
        }
        Ok(())
    }

    /// The node properties that the Command has asked for, if any.
    fn node_properties(&self, stat: &Stat) -> Option<reapi::NodeProperties> {
        let asked = &self.plan.command.output_node_properties;
        if asked.is_empty() {
            return None;
        }
        let is_asked = |property: &str| asked.iter().any(|name| name == property);
        let mtime = prost_types::Timestamp { seconds: stat.st_mtime, nanos: stat.st_mtime_nsec as i32 };
        Some(reapi::NodeProperties {
            properties: Vec::new(),
            mtime: is_asked("mtime").then_some(mtime),
            unix_mode: is_asked("unix_mode").then_some(stat.st_mode & 0o7777),
        })
    }

    async fn store_file(&mut self, parent: &OwnedFd, name: &[u8], path: &str) -> Result<Digest, Error> {
        let file = open_file(parent, name).map_err(read_error(path))?;
        self.store.put_file(file, path).await
    }

    async fn output_file(&mut self, found: &FoundEntry, path: &str) -> Result<reapi::OutputFile, Error> {
        let digest = self.store_file(&found.parent, &found.name, path).await?;
        Ok(reapi::OutputFile {
            path: path.into(),
            digest: Some(digest.to_wire()),
            is_executable: is_executable(&found.stat),
            node_properties: self.node_properties(&found.stat),
            ..Default::default()
        })
    }

    async fn add_output_link(
        &mut self,
        root: &OutputRoot,
        output: &DeclaredOutput,
        found: &FoundEntry,
        result: &mut reapi::ActionResult,
    ) -> Result<(), Error> {
        let link = reapi::OutputSymlink {
            path: output.declared_path.clone(),
            target: link_target(&found.parent, &found.name, &output.declared_path)?,
            node_properties: self.node_properties(&found.stat),
        };
        if self.plan.function.is_native() {
            // In git, a link is a blob that holds its target.
            self.store.put_blob(link.target.clone().into()).await?;
        }
        let kind = match root.find(&output.path, LastLink::Follow) {
            Ok(Some(target)) if file_type(&target.stat).is_dir() => OutputKind::Directory,
            Ok(Some(_)) => OutputKind::File,
            // A link that dangles or leaves the tree passes for what was declared.
            Ok(None) | Err(_) => output.kind,
        };
        require_kind(output, kind)?;
        if output.kind == OutputKind::Any {
            result.output_symlinks.push(link.clone());
        }
        // Older clients read only these two lists.
        match kind {
            OutputKind::Directory => result.output_directory_symlinks.push(link),
            OutputKind::File | OutputKind::Any => result.output_file_symlinks.push(link),
        }
        Ok(())
    }

    /// Stores a directory with all below it, and describes it in the form that the Command has asked for.
    async fn output_directory(&mut self, found: &FoundEntry, path: &str) -> Result<reapi::OutputDirectory, Error> {
        let directory = files::open_folder(&found.parent, &found.name[..]).map_err(read_error(path))?;
        let mut messages = DirectoryMessages::default();
        let root = self.store_directory(directory, &found.stat, path, 0, &mut messages).await?;

        let mut output = reapi::OutputDirectory { path: path.into(), ..Default::default() };
        if root.hash.is_native_tree() {
            output.tree_digest = Some(root.to_wire());
            return Ok(output);
        }
        let format = self.plan.command.output_directory_format();
        if format != OutputDirectoryFormat::TreeOnly {
            for message in &messages.encoded {
                self.store.put_blob(message.clone()).await?;
            }
            output.root_directory_digest = Some(root.to_wire());
        }
        if format != OutputDirectoryFormat::DirectoryOnly {
            let tree = self.store.put_blob(encode_tree(messages.encoded).into()).await?;
            output.tree_digest = Some(tree.to_wire());
            output.is_topologically_sorted = true;
        }
        Ok(output)
    }

    /// Stores the files below a directory, and returns its digest. A git tree is stored too, and a Directory message is
    /// added to `messages`.
    async fn store_directory(
        &mut self,
        directory: OwnedFd,
        stat: &Stat,
        path: &str,
        depth: usize,
        messages: &mut DirectoryMessages,
    ) -> Result<Digest, Error> {
        if depth > MAX_DEPTH {
            return Err(Error::Exhausted(format!("the output {} has a depth of more than {MAX_DEPTH}", quote(path))));
        }
        let mut message = reapi::Directory { node_properties: self.node_properties(stat), ..Default::default() };
        for name in sorted_names(&directory).map_err(read_error(path))? {
            let name = name.into_string().map_err(|_| unfit_output(path, "holds a name that is not UTF-8"))?;
            let path = format!("{path}/{name}");
            let stat = rustix::fs::statat(&directory, &name, AtFlags::SYMLINK_NOFOLLOW).map_err(read_error(&path))?;
            self.count(&path, &stat)?;
            let node_properties = self.node_properties(&stat);
            match file_type(&stat) {
                FileType::RegularFile => {
                    let digest = self.store_file(&directory, name.as_bytes(), &path).await?;
                    let digest = Some(digest.to_wire());
                    let is_executable = is_executable(&stat);
                    message.files.push(reapi::FileNode { name, digest, is_executable, node_properties });
                }
                FileType::Directory => {
                    let child = files::open_folder(&directory, name.as_str()).map_err(read_error(&path))?;
                    let digest = Box::pin(self.store_directory(child, &stat, &path, depth + 1, messages)).await?;
                    message.directories.push(reapi::DirectoryNode { name, digest: Some(digest.to_wire()) });
                }
                FileType::Symlink => {
                    let target = link_target(&directory, name.as_bytes(), &path)?;
                    message.symlinks.push(reapi::SymlinkNode { name, target, node_properties });
                }
                _ => return Err(special_file_error(&path)),
            }
        }
        if self.plan.function.is_native() {
            return self.store_git_tree(message).await;
        }
        let encoded = message.encode_to_vec();
        let digest = Digest::of(self.plan.function, &encoded);
        if messages.seen.insert(digest) {
            messages.encoded.push(encoded.into());
        }
        Ok(digest)
    }

    /// Stores a directory as a git tree, with the blobs of its links.
    async fn store_git_tree(&mut self, directory: reapi::Directory) -> Result<Digest, Error> {
        let mut entries = Vec::new();
        for file in directory.files {
            entries.extend(git_entry(file.name, git::Mode::of_file(file.is_executable), file.digest));
        }
        for child in directory.directories {
            entries.extend(git_entry(child.name, git::Mode::Tree, child.digest));
        }
        for link in directory.symlinks {
            let digest = self.store.put_blob(link.target.into()).await?;
            entries.extend(git_entry(link.name, git::Mode::Link, Some(digest.to_wire())));
        }
        self.store.put_git_tree(git::encode_tree(entries).into()).await
    }
}
