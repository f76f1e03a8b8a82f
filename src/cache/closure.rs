//! All the blobs that go with a result, an action or a tree, for moving them between caches.

use super::{Cache, Digest, DigestFunction, Encoding, Error, Hash, Incoming};
use crate::proto::{self, raw, reapi};
use hashbrown::HashSet;
use std::sync::Arc;

const MOST_BLOBS: usize = 3_000_000;

/// A blob, and how it names others.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Root {
    /// It names none, unless it is a native tree.
    File(Digest),
    Directory(Digest),
    Tree(Digest),
    /// Its Command, and if so its inputs.
    Action {
        digest: Digest,
        with_inputs: bool,
    },
}

#[derive(Default)]
pub struct Closure {
    /// Each after those that it names, and with its true size.
    pub present: Vec<Digest>,
    /// More may be behind these.
    pub missing: Vec<Digest>,
}

fn named(function: DigestFunction, wire: &Option<reapi::Digest>) -> Option<Result<Digest, Error>> {
    wire.as_ref().filter(|wire| !wire.hash.is_empty()).map(|wire| Digest::from_wire(Some(function), wire))
}

impl Root {
    pub fn digest(self) -> Digest {
        let (Self::File(digest) | Self::Directory(digest) | Self::Tree(digest) | Self::Action { digest, .. }) = self;
        digest
    }

    /// What a result names and does not carry.
    pub fn of_result(function: DigestFunction, result: &reapi::ActionResult) -> Result<Vec<Self>, Error> {
        let streams = [(&result.stdout_digest, &result.stdout_raw), (&result.stderr_digest, &result.stderr_raw)];
        let files = streams.into_iter().chain(result.output_files.iter().map(|file| (&file.digest, &file.contents)));
        let files = files
            .filter(|(_, carried)| carried.is_empty())
            .filter_map(|(wire, _)| Some(named(function, wire)?.map(Self::File)));
        let folders = result.output_directories.iter().flat_map(|it| {
            let root =
                named(function, &it.root_directory_digest).filter(|_| it.root_directory_digest != it.tree_digest);
            [
                named(function, &it.tree_digest).map(|tree| tree.map(Self::Tree)),
                root.map(|root| root.map(Self::Directory)),
            ]
        });
        // justbuild takes a link for a blob.
        let links = [&result.output_symlinks, &result.output_file_symlinks, &result.output_directory_symlinks]
            .into_iter()
            .flatten();
        let links = links
            .filter(|_| function.is_native())
            .map(|link| Ok(Self::File(Digest::of(function.for_content(), link.target.as_bytes()))));
        files.chain(folders.flatten()).chain(links).collect()
    }
}

impl Cache {
    /// It renews what is present. Empty blobs are in neither list.
    pub async fn closure(self: &Arc<Self>, roots: Vec<Root>) -> Result<Closure, Error> {
        let (mut closure, mut expanded, mut listed) = (Closure::default(), HashSet::new(), HashSet::new());
        let mut waiting: Vec<_> = roots.into_iter().map(|root| (root, false)).collect();
        while let Some((root, has_children_done)) = waiting.pop() {
            let digest = self.sized(root.digest());
            if has_children_done {
                closure.present.extend(listed.insert(digest.hash).then_some(digest));
            } else if !digest.is_empty() && expanded.insert(root) {
                match self.children(root).await {
                    Ok(children) => waiting
                        .extend([(root, true)].into_iter().chain(children.into_iter().map(|child| (child, false)))),
                    Err(error) if error.is_absent() => {
                        closure.missing.extend(listed.insert(digest.hash).then_some(digest))
                    }
                    Err(error) => return Err(error),
                }
            }
            if expanded.len() + waiting.len() > MOST_BLOBS {
                return Err(Error::Invalid(format!("more than {MOST_BLOBS} blobs go with it")));
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(closure)
    }

    /// Stores each Directory of a Tree as a blob of its own. Returns those that are here then.
    pub async fn unfold_tree(self: &Arc<Self>, tree: Digest) -> Vec<Digest> {
        let message = self.read_message(&tree).await.ok().and_then(|(data, _)| proto::decode(data).ok());
        let Some(raw::Tree { root, children }) = message else { return Vec::new() };
        let incoming = |data: bytes::Bytes| Incoming {
            digest: Digest::of(tree.hash.function(), &data),
            data,
            encoding: Encoding::Plain,
        };
        let mut stored = Vec::new();
        for part in children.chunks(100).chain([std::slice::from_ref(&root)]) {
            let blobs: Vec<_> = part.iter().filter(|data| !data.is_empty()).cloned().map(incoming).collect();
            let digests: Vec<_> = blobs.iter().map(|blob| blob.digest).collect();
            let outcomes = digests.into_iter().zip(self.put_blobs(blobs).await);
            stored.extend(outcomes.filter_map(|(digest, outcome)| outcome.ok().map(|()| digest)));
            tokio::task::coop::consume_budget().await;
        }
        stored
    }

    /// What a blob that is present names.
    pub async fn children(self: &Arc<Self>, root: Root) -> Result<Vec<Root>, Error> {
        let (digest, function) = (root.digest(), root.digest().hash.function());
        let wrong = |error: proto::Malformed| {
            Error::Invalid(format!("blob {digest} is not the message that it should be: {error}"))
        };
        let files = |directory: &reapi::Directory| {
            directory
                .files
                .iter()
                .filter_map(|file| Some(named(function, &file.digest)?.map(Root::File)))
                .collect::<Vec<_>>()
        };
        let children = match root {
            _ if digest.hash.is_native_tree() => {
                let entries = self.read_native_tree(&digest).await?.into_iter();
                return Ok(entries
                    .map(|it| Root::File(Digest::without_size(Hash::native(it.mode.kind(), it.id))))
                    .collect());
            }
            Root::File(_) if self.contains(&digest) => Vec::new(),
            Root::File(_) => return Err(Error::NotFound(String::new())),
            Root::Directory(_) => {
                let directory: reapi::Directory =
                    proto::decode_nested(self.read_message(&digest).await?.0).map_err(wrong)?;
                let folders = directory
                    .directories
                    .iter()
                    .filter_map(|it| Some(named(function, &it.digest)?.map(Root::Directory)));
                folders.chain(files(&directory)).collect()
            }
            Root::Tree(_) => {
                let (raw::Tree { root, children }, mut all) =
                    (proto::decode(self.read_message(&digest).await?.0).map_err(wrong)?, Vec::new());
                for directory in [root].into_iter().chain(children) {
                    all.extend(files(&proto::decode_nested(directory).map_err(wrong)?));
                }
                all
            }
            Root::Action { with_inputs, .. } => {
                let action: reapi::Action = proto::decode(self.read_message(&digest).await?.0).map_err(wrong)?;
                let inputs = named(function, &action.input_root_digest)
                    .filter(|_| with_inputs)
                    .map(|root| root.map(Root::Directory));
                named(function, &action.command_digest)
                    .map(|command| command.map(Root::File))
                    .into_iter()
                    .chain(inputs)
                    .collect()
            }
        };
        children.into_iter().collect()
    }
}
