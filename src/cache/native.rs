//! justbuild's native trees. Its clients take a tree that is present to be whole, but eviction goes blob by blob, so
//! each answer about a tree checks, and renews, all below it.

use super::{Cache, Digest, DigestFunction, Error, Hash};
use crate::base::git;
use crate::base::text::quote;
use crate::proto::reapi;
use hashbrown::HashSet;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A check renews the blobs, so it is repeated this often even if nothing has left the cache.
const CHECK_LIFE: Duration = Duration::from_secs(10);
const REMEMBERED: usize = 100_000;

/// The trees that were found whole since a time, during which the cache's losses have stayed at one count.
#[derive(Default)]
pub struct WholeTrees(Mutex<Option<(Instant, u64, HashSet<git::Id>)>>);

impl WholeTrees {
    fn with<T>(&self, losses: u64, visit: impl FnOnce(&mut HashSet<git::Id>) -> T) -> T {
        let mut known = self.0.lock();
        known.take_if(|(since, then, trees)| {
            *then != losses || since.elapsed() > CHECK_LIFE || trees.len() > REMEMBERED
        });
        visit(&mut known.get_or_insert_with(|| (Instant::now(), losses, HashSet::new())).2)
    }
}

impl Cache {
    pub async fn read_native_tree(self: &Arc<Self>, tree: &Digest) -> Result<Vec<git::Entry>, Error> {
        let (data, _memory) = self.read_message(tree).await?;
        git::decode_tree(&data).map_err(|why| Error::Invalid(format!("blob {tree} is not a git tree: {why}")))
    }

    /// [`Self::contains`], and for a native tree the same of all below it.
    pub async fn has_whole(self: &Arc<Self>, digest: &Digest) -> bool {
        self.contains(digest) && self.require_whole(digest).await.is_ok()
    }

    /// It has nothing to say of what is not a native tree.
    pub async fn require_whole(self: &Arc<Self>, root: &Digest) -> Result<(), Error> {
        let Some(id) = root.hash.git_id().filter(|_| root.hash.is_native_tree()) else { return Ok(()) };
        Box::pin(self.walk_native(id)).await
    }

    async fn walk_native(self: &Arc<Self>, root: git::Id) -> Result<(), Error> {
        let (losses, mut waiting, mut seen) = (self.losses(), vec![root], HashSet::<_>::from([root]));
        while let Some(tree) = waiting.pop() {
            if self.whole_trees.with(losses, |known| known.contains(&tree)) {
                continue;
            }
            let digest = Digest::without_size(Hash::native(git::Kind::Tree, tree));
            for git::Entry { name, mode, id } in self.read_native_tree(&digest).await? {
                let child = Digest::without_size(Hash::native(mode.kind(), id));
                if !self.contains(&child) {
                    let name = quote(&String::from_utf8_lossy(&name));
                    return Err(Error::NotFound(format!("{name} of the tree {tree}, {} {id},", mode.kind().name())));
                }
                waiting.extend((mode == git::Mode::Tree && seen.insert(id)).then_some(id));
            }
            tokio::task::coop::consume_budget().await;
        }
        self.whole_trees.with(losses, |known| known.extend(seen));
        Ok(())
    }

    /// The client takes the target of an output link for a blob that we have, though no digest names it.
    pub(super) async fn restore_link_targets(&self, result: &reapi::ActionResult) -> Result<(), Error> {
        for links in [&result.output_symlinks, &result.output_file_symlinks, &result.output_directory_symlinks] {
            for link in links {
                let digest = Digest::of(DigestFunction::NativeBlob, link.target.as_bytes());
                self.put_own_blob(digest, link.target.clone().into()).await?;
            }
        }
        Ok(())
    }

    /// For what a client has just uploaded. A tree with a gap stays stored, and is reported once that is filled.
    pub async fn accept_upload(self: &Arc<Self>, digest: &Digest) -> Result<(), Error> {
        self.require_whole(digest).await.map_err(|error| match error {
            error if error.is_absent() => Error::Incomplete(error.to_string()),
            error => error,
        })
    }
}
