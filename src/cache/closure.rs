//! All the blobs that go with a result, an action or a tree, for moving them between caches.

use super::results::output_links;
use super::{Cache, Digest, DigestFunction, Encoding, Error, Hash, Incoming};
use crate::proto::{self, raw, reapi};
use bytes::Bytes;
use hashbrown::HashSet;
use std::sync::Arc;

/// The most blobs that one closure may have.
const MAX_BLOBS: usize = 3_000_000;
/// How many directories of a Tree are stored together.
const DIRECTORIES_PER_BATCH: usize = 100;

/// A blob, and how it names others.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Root {
    /// A blob that names no others, unless it is a native tree.
    File(Digest),
    Directory(Digest),
    Tree(Digest),
    /// An Action, which names its Command and its inputs.
    Action {
        digest: Digest,
        with_inputs: bool,
    },
}

/// The blobs that go with some roots.
#[derive(Default)]
pub struct Closure {
    /// The stored blobs, each after those that it names, and with its true size.
    pub present: Vec<Digest>,
    /// The blobs that are not stored. They may name more.
    pub missing: Vec<Digest>,
}

/// A step of the depth-first walk that finds a closure.
enum WalkStep {
    /// Find what this blob names.
    Expand(Root),
    /// All that this blob names has been listed, so list the blob itself.
    List(Root),
}

/// Gathers the roots that a message names.
struct RootList {
    function: DigestFunction,
    roots: Vec<Root>,
}

impl RootList {
    fn new(function: DigestFunction) -> Self {
        Self { function, roots: Vec::new() }
    }

    /// Adds the blob of a digest field as the given kind of root, unless the field is unset or empty.
    fn add(&mut self, field: &Option<reapi::Digest>, root: fn(Digest) -> Root) -> Result<(), Error> {
        if let Some(wire) = field
            && !wire.hash.is_empty()
        {
            let digest = Digest::from_wire(Some(self.function), wire)?;
            self.roots.push(root(digest));
        }
        Ok(())
    }

    fn add_files(&mut self, directory: &reapi::Directory) -> Result<(), Error> {
        for file in &directory.files {
            self.add(&file.digest, Root::File)?;
        }
        Ok(())
    }
}

impl Root {
    pub fn digest(self) -> Digest {
        match self {
            Self::File(digest) | Self::Directory(digest) | Self::Tree(digest) | Self::Action { digest, .. } => digest,
        }
    }

    /// The blobs that a result names and does not carry.
    pub fn of_result(function: DigestFunction, result: &reapi::ActionResult) -> Result<Vec<Self>, Error> {
        let mut list = RootList::new(function);
        if result.stdout_raw.is_empty() {
            list.add(&result.stdout_digest, Self::File)?;
        }
        if result.stderr_raw.is_empty() {
            list.add(&result.stderr_digest, Self::File)?;
        }
        for file in &result.output_files {
            if file.contents.is_empty() {
                list.add(&file.digest, Self::File)?;
            }
        }
        for directory in &result.output_directories {
            list.add(&directory.tree_digest, Self::Tree)?;
            if directory.root_directory_digest != directory.tree_digest {
                list.add(&directory.root_directory_digest, Self::Directory)?;
            }
        }
        // justbuild takes a link for a blob.
        if function.is_native() {
            for link in output_links(result) {
                let target = Digest::of(function.for_content(), link.target.as_bytes());
                list.roots.push(Self::File(target));
            }
        }
        Ok(list.roots)
    }
}

impl Cache {
    /// Finds all the blobs that go with `roots`, and renews those that are present. Empty blobs are in neither list.
    pub async fn closure(self: &Arc<Self>, roots: Vec<Root>) -> Result<Closure, Error> {
        let mut closure = Closure::default();
        let mut expanded = HashSet::new();
        let mut listed = HashSet::new();
        let mut waiting: Vec<_> = roots.into_iter().map(WalkStep::Expand).collect();
        while let Some(step) = waiting.pop() {
            match step {
                WalkStep::List(root) => {
                    let digest = self.sized(root.digest());
                    if listed.insert(digest.hash) {
                        closure.present.push(digest);
                    }
                }
                WalkStep::Expand(root) => {
                    let digest = self.sized(root.digest());
                    if !digest.is_empty() && expanded.insert(root) {
                        match self.children(root).await {
                            Ok(children) => {
                                waiting.push(WalkStep::List(root));
                                waiting.extend(children.into_iter().map(WalkStep::Expand));
                            }
                            Err(error) if error.is_absent() => {
                                if listed.insert(digest.hash) {
                                    closure.missing.push(digest);
                                }
                            }
                            Err(error) => return Err(error),
                        }
                    }
                }
            }
            if expanded.len() + waiting.len() > MAX_BLOBS {
                return Err(Error::Invalid(format!("more than {MAX_BLOBS} blobs go with it")));
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(closure)
    }

    /// Stores each Directory of a Tree as a blob of its own, the root last. Returns those that are stored then.
    pub(super) async fn unfold_tree(self: &Arc<Self>, tree: Digest) -> Vec<Digest> {
        let Ok((data, memory)) = self.read_message(&tree).await else { return Vec::new() };
        let decoded = proto::decode(data);
        drop(memory);
        let Ok(raw::Tree { root, children }) = decoded else { return Vec::new() };
        let incoming = |data: &Bytes| Incoming {
            digest: Digest::of(tree.hash.function(), data),
            data: data.clone(),
            encoding: Encoding::Plain,
        };
        let mut stored = Vec::new();
        for directories in children.chunks(DIRECTORIES_PER_BATCH).chain([std::slice::from_ref(&root)]) {
            let blobs: Vec<_> = directories.iter().filter(|data| !data.is_empty()).map(incoming).collect();
            let digests: Vec<_> = blobs.iter().map(|blob| blob.digest).collect();
            let outcomes = self.put_blobs(blobs).await;
            for (digest, outcome) in digests.into_iter().zip(outcomes) {
                if outcome.is_ok() {
                    stored.push(digest);
                }
            }
            tokio::task::coop::consume_budget().await;
        }
        stored
    }

    /// The blobs that `root` names directly. It fails if `root` itself is not stored.
    pub async fn children(self: &Arc<Self>, root: Root) -> Result<Vec<Root>, Error> {
        let digest = root.digest();
        if digest.hash.is_native_tree() {
            let entries = self.read_native_tree(&digest).await?;
            let hashes = entries.into_iter().map(|entry| Hash::native(entry.mode.kind(), entry.id));
            return Ok(hashes.map(|hash| Root::File(Digest::without_size(hash))).collect());
        }
        if matches!(root, Root::File(_)) {
            return if self.contains(&digest) { Ok(Vec::new()) } else { Err(Error::NotFound(String::new())) };
        }
        let (data, _memory) = self.read_message(&digest).await?;
        named_in_message(root, data)
    }
}

/// The blobs that the message of `root` names.
fn named_in_message(root: Root, data: Bytes) -> Result<Vec<Root>, Error> {
    let digest = root.digest();
    let malformed = |error: proto::Malformed| {
        Error::Invalid(format!("blob {digest} is not the message that it should be: {error}"))
    };
    let mut list = RootList::new(digest.hash.function());
    match root {
        Root::File(_) => {}
        Root::Directory(_) => {
            let directory: reapi::Directory = proto::decode_nested(data).map_err(malformed)?;
            for child in &directory.directories {
                list.add(&child.digest, Root::Directory)?;
            }
            list.add_files(&directory)?;
        }
        Root::Tree(_) => {
            let tree: raw::Tree = proto::decode(data).map_err(malformed)?;
            for encoded in [tree.root].into_iter().chain(tree.children) {
                let directory = proto::decode_nested(encoded).map_err(malformed)?;
                list.add_files(&directory)?;
            }
        }
        Root::Action { with_inputs, .. } => {
            let action: reapi::Action = proto::decode(data).map_err(malformed)?;
            list.add(&action.command_digest, Root::File)?;
            if with_inputs {
                list.add(&action.input_root_digest, Root::Directory)?;
            }
        }
    }
    Ok(list.roots)
}
