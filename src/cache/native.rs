//! justbuild's native trees. Its clients take a tree that is present to be whole, but eviction goes blob by blob, so
//! each answer about a tree checks, and renews, all below it.

use super::results::output_links;
use super::{Cache, Digest, DigestFunction, Error, Hash};
use crate::base::git;
use crate::base::text::quote;
use crate::proto::reapi;
use hashbrown::HashSet;
use std::sync::Arc;

impl Cache {
    /// The entries of a native tree.
    pub async fn read_native_tree(self: &Arc<Self>, tree: &Digest) -> Result<Vec<git::Entry>, Error> {
        let (data, _memory) = self.read_message(tree).await?;
        git::decode_tree(&data).map_err(|why| Error::Invalid(format!("blob {tree} is not a git tree: {why}")))
    }

    /// Whether the blob is stored, and for a native tree also all below it.
    pub async fn has_whole(self: &Arc<Self>, digest: &Digest) -> bool {
        self.contains(digest) && self.require_whole(digest).await.is_ok()
    }

    /// Requires a native tree to be stored with all below it. Any other digest passes.
    pub async fn require_whole(self: &Arc<Self>, root: &Digest) -> Result<(), Error> {
        if !root.hash.is_native_tree() {
            return Ok(());
        }
        let Some(id) = root.hash.git_id() else { return Ok(()) };
        // The walk is boxed, so that other blobs do not pay for the size of its future.
        Box::pin(self.walk_native(id)).await
    }

    async fn walk_native(self: &Arc<Self>, root: git::Id) -> Result<(), Error> {
        let losses = self.losses();
        let mut waiting = vec![root];
        let mut seen = HashSet::from([root]);
        while let Some(tree) = waiting.pop() {
            if self.whole_trees.contains(losses, &tree) {
                continue;
            }
            let digest = Digest::without_size(Hash::native(git::Kind::Tree, tree));
            for git::Entry { name, mode, id } in self.read_native_tree(&digest).await? {
                let child = Digest::without_size(Hash::native(mode.kind(), id));
                if !self.contains(&child) {
                    let name = quote(&String::from_utf8_lossy(&name));
                    return Err(Error::NotFound(format!("{name} of the tree {tree}, {} {id},", mode.kind().name())));
                }
                if mode == git::Mode::Tree && seen.insert(id) {
                    waiting.push(id);
                }
            }
            tokio::task::coop::consume_budget().await;
        }
        self.whole_trees.add(losses, seen);
        Ok(())
    }

    /// Stores the target of each output link as a blob. justbuild takes it for one that we have, though no digest names
    /// it.
    pub(super) async fn restore_link_targets(&self, result: &reapi::ActionResult) -> Result<(), Error> {
        for link in output_links(result) {
            let digest = Digest::of(DigestFunction::NativeBlob, link.target.as_bytes());
            self.put_own_blob(digest, link.target.clone().into()).await?;
        }
        Ok(())
    }

    /// Refuses a native tree that a client has just uploaded, if it has a gap. The tree stays stored, and is reported
    /// as present once the gap is filled.
    pub async fn accept_upload(self: &Arc<Self>, digest: &Digest) -> Result<(), Error> {
        match self.require_whole(digest).await {
            Err(error) if error.is_absent() => Err(Error::Incomplete(error.to_string())),
            outcome => outcome,
        }
    }
}
