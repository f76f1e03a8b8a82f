//! Reads one directory of an input tree from the cache, be it a Directory message or a git tree.
//!
//! Each `path` here is that of the directory, for errors. It is empty or ends in a slash.

use super::tree::{InputEntry, InputFile, InputNode, MAX_LINK_BYTES, invalid_input};
use crate::base::git;
use crate::base::text::quote;
use crate::cache::{Cache, Digest, Hash, Item};
use crate::execution::error::Error;
use crate::proto::{self, reapi};
use std::sync::Arc;

pub struct Listing {
    pub directory: reapi::Directory,
    /// Whether all that the listing says is certain. Of a git tree it is not while any of its objects is missing.
    pub is_certain: bool,
}

/// Reads a directory. `None` if it is not in the cache.
pub async fn read(cache: &Arc<Cache>, digest: Digest, path: &str) -> Result<Option<Listing>, Error> {
    // Reads from the page cache never wait, so a large tree would otherwise hold its thread.
    tokio::task::coop::consume_budget().await;
    if digest.hash.is_native_tree() {
        let entries = match cache.read_native_tree(&digest).await {
            Err(error) if error.is_absent() => return Ok(None),
            entries => entries?,
        };
        return Ok(Some(list_git_tree(cache, entries, path).await?));
    }
    let (data, _memory) = match cache.read_message(&digest).await {
        Err(error) if error.is_absent() => return Ok(None),
        read => read?,
    };
    let directory = proto::decode_nested(data).map_err(|error| {
        Error::Invalid(format!("the input folder {}, blob {digest}, is not a Directory: {error}", quote(path)))
    })?;
    Ok(Some(Listing { directory, is_certain: true }))
}

/// A git tree as a Directory. The tree tells neither sizes nor the targets of links, so those come from the cache. A link
/// whose blob is missing passes for a file, so that it is reported.
async fn list_git_tree(cache: &Arc<Cache>, entries: Vec<git::Entry>, path: &str) -> Result<Listing, Error> {
    let mut directory = reapi::Directory::default();
    let mut is_certain = true;
    for git::Entry { name, mode, id } in entries {
        let name = String::from_utf8(name).map_err(|error| {
            invalid_input(path, &String::from_utf8_lossy(error.as_bytes()), "has a name that is not UTF-8")
        })?;
        let hash = Hash::native(mode.kind(), id);
        let size = cache.size_of(&Item::UnsizedBlob(hash));
        is_certain &= size.is_some();
        let blob = Digest { hash, size: size.unwrap_or(0) };
        let digest = Some(blob.to_wire());
        match mode {
            git::Mode::Tree => directory.directories.push(reapi::DirectoryNode { name, digest }),
            git::Mode::Link if size.is_some() => {
                let target = read_link_target(cache, blob, path, &name).await?;
                directory.symlinks.push(reapi::SymlinkNode { name, target, node_properties: None });
            }
            _ => {
                let is_executable = mode == git::Mode::Executable;
                directory.files.push(reapi::FileNode { name, digest, is_executable, node_properties: None });
            }
        }
    }
    Ok(Listing { directory, is_certain })
}

async fn read_link_target(cache: &Arc<Cache>, blob: Digest, path: &str, name: &str) -> Result<String, Error> {
    // A target that is too long is not read. `link_entry` refuses the empty one with the same words.
    if blob.size > MAX_LINK_BYTES as u64 {
        return Ok(String::new());
    }
    let target = cache.read_blob(&blob).await.map_err(|error| Error::reading(blob, error))?;
    String::from_utf8(target.into()).map_err(|_| invalid_input(path, name, "is a link whose target is not UTF-8"))
}

/// Checks the digest of the entry `name` of the directory `parent`.
pub fn child_digest(parent: Digest, wire: Option<reapi::Digest>, path: &str, name: &str) -> Result<Digest, Error> {
    Digest::required(Some(parent.hash.function()), wire.as_ref(), "it")
        .map_err(|error| invalid_input(path, name, format_args!("has a wrong digest: {error}")))
}

/// Checks the files and links of the directory `parent`.
pub fn leaf_entries(
    parent: Digest,
    files: Vec<reapi::FileNode>,
    links: Vec<reapi::SymlinkNode>,
    path: &str,
) -> Result<Vec<InputEntry>, Error> {
    let mut entries = Vec::with_capacity(files.len() + links.len());
    for file in files {
        entries.push(file_entry(parent, file, path)?);
    }
    for link in links {
        entries.push(link_entry(link, path)?);
    }
    Ok(entries)
}

fn file_entry(parent: Digest, file: reapi::FileNode, path: &str) -> Result<InputEntry, Error> {
    let digest = child_digest(parent, file.digest, path, &file.name)?;
    let properties = file.node_properties.unwrap_or_default();
    let mode = match properties.unix_mode {
        Some(mode) if file.is_executable => (mode & 0o777) | 0o100,
        Some(mode) => mode & 0o777,
        None if file.is_executable => 0o755,
        None => 0o644,
    };
    let mut modified = properties.mtime;
    if let Some(time) = &mut modified {
        time.nanos = time.nanos.clamp(0, 999_999_999);
    }
    Ok(InputEntry { name: file.name.into(), node: InputNode::File(InputFile { digest, mode, modified }) })
}

fn link_entry(link: reapi::SymlinkNode, path: &str) -> Result<InputEntry, Error> {
    if !(1..=MAX_LINK_BYTES).contains(&link.target.len()) || link.target.contains('\0') {
        let why = format!("needs a target of 1 to {MAX_LINK_BYTES} bytes, without NUL");
        return Err(invalid_input(path, &link.name, why));
    }
    Ok(InputEntry { name: link.name.into(), node: InputNode::Link(link.target.into()) })
}
