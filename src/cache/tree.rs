//! Trees of Directory messages: listing one, and checking that all of it is stored.

use super::{Cache, Digest, DigestFunction, Error, Item, MAX_BATCH};
use crate::base::background::blocking;
use crate::base::memory::Reservation;
use crate::base::size::{MIB, Size};
use crate::base::text::quote;
use crate::proto::{self, raw, reapi};
use bytes::Bytes;
use hashbrown::HashSet;
use std::collections::VecDeque;
use std::sync::Arc;

/// A Tree or Directory message is read whole. This is about a million files.
const MAX_MESSAGE_SIZE: u64 = 100 * MIB;
const MAX_DIRECTORIES: usize = 1_000_000;
/// The most directories in one page.
const MAX_PAGE_SIZE: usize = 10_000;

/// Visits each distinct directory below a root once, breadth first.
struct DirectoryWalk {
    cache: Arc<Cache>,
    waiting: VecDeque<Digest>,
    seen: HashSet<Digest>,
}

/// The pages of a GetTree call.
pub struct TreePages {
    walk: DirectoryWalk,
    page_size: usize,
    position: PageToken,
    is_over: bool,
}

/// One page of a GetTree call, with the memory that it holds.
pub struct TreePage {
    pub response: raw::GetTreeResponse,
    pub memory: Reservation,
}

/// A page token: how many directories were sent, and a checksum of which. If one of them has come or gone since,
/// the order has changed, and going on would leave some out.
#[derive(Clone, Copy, Default, PartialEq)]
struct PageToken {
    count: u32,
    checksum: u32,
}

/// A Directory message, as it is stored and decoded.
struct VisitedDirectory {
    encoded: Bytes,
    directory: reapi::Directory,
}

fn not_a(what: &str, digest: &Digest, error: &proto::Malformed) -> Error {
    Error::Invalid(format!("blob {digest} is not a {what}: {error}"))
}

impl DirectoryWalk {
    fn new(cache: &Arc<Cache>, root: Digest) -> Self {
        Self { cache: cache.clone(), waiting: [root].into(), seen: [root].into() }
    }

    /// Reads a directory that was taken from `waiting`, and adds its children there.
    async fn visit(&mut self, digest: &Digest) -> Result<VisitedDirectory, Error> {
        let (data, _memory) = self.cache.read_message(digest).await?;
        let directory: reapi::Directory =
            proto::decode_nested(data.clone()).map_err(|error| not_a("Directory", digest, &error))?;
        for child in &directory.directories {
            let child = Digest::required(Some(digest.hash.function()), child.digest.as_ref(), "a directory's digest")?;
            if self.seen.insert(child) {
                self.waiting.push_back(child);
            }
        }
        if self.seen.len() > MAX_DIRECTORIES {
            return Err(Error::Invalid(format!("the tree has more than {MAX_DIRECTORIES} distinct directories")));
        }
        tokio::task::coop::consume_budget().await;
        Ok(VisitedDirectory { encoded: data, directory })
    }
}

impl Cache {
    /// Reads a blob that must be decoded whole, and takes the memory for it from the budget.
    pub async fn read_message(self: &Arc<Self>, digest: &Digest) -> Result<(Bytes, Reservation), Error> {
        let size = self.size_of(&Item::Blob(*digest)).ok_or_else(|| Error::NotFound(format!("blob {digest}")))?;
        if size > MAX_MESSAGE_SIZE {
            return Err(Error::Invalid(format!(
                "blob {digest} is too large for a tree: over {}",
                Size(MAX_MESSAGE_SIZE)
            )));
        }
        let memory = self.memory.reserve(size).await?;
        let data = self.read_blob(digest).await?;
        Ok((data, memory))
    }

    /// Requires and renews the files of one directory.
    fn require_files(&self, function: DigestFunction, directory: &reapi::Directory) -> Result<(), Error> {
        for file in &directory.files {
            let blob = Digest::required(Some(function), file.digest.as_ref(), "a file's digest")?;
            if !self.contains(&blob) {
                let name = quote(&file.name);
                return Err(Error::NotFound(format!("the file {name} of an output tree, blob {blob},")));
            }
        }
        Ok(())
    }

    /// Requires and renews the files of all directories in a Tree message.
    fn require_files_of_tree(&self, digest: &Digest, encoded: Bytes) -> Result<(), Error> {
        let malformed = |error| not_a("Tree", digest, &error);
        let tree: raw::Tree = proto::decode(encoded).map_err(malformed)?;
        for encoded in [tree.root].into_iter().chain(tree.children) {
            let directory = proto::decode_nested(encoded).map_err(malformed)?;
            self.require_files(digest.hash.function(), &directory)?;
        }
        Ok(())
    }

    /// Requires and renews a Tree blob and its files. Its directories need not be stored by themselves: Bazel uploads
    /// none.
    pub(super) async fn require_tree(self: &Arc<Self>, digest: &Digest) -> Result<(), Error> {
        if digest.hash.is_native_tree() {
            return self.require_whole(digest).await;
        }
        let (data, _memory) = self.read_message(digest).await?;
        let digest = *digest;
        let cache = self.clone();
        let check = move || cache.require_files_of_tree(&digest, data);
        if self.is_quick(digest.size) { check() } else { blocking(check).await }
    }

    /// Requires and renews a Directory blob and all below it.
    pub async fn require_directories(self: &Arc<Self>, root: Digest) -> Result<(), Error> {
        let mut walk = DirectoryWalk::new(self, root);
        while let Some(digest) = walk.waiting.pop_front() {
            let visited = walk.visit(&digest).await?;
            self.require_files(root.hash.function(), &visited.directory)?;
        }
        Ok(())
    }

    /// Begins a listing of the directories below `root`, from where `token` points. A `page_size` of 0 leaves that to
    /// us.
    pub async fn tree_pages(self: &Arc<Self>, root: Digest, page_size: usize, token: &str) -> Result<TreePages, Error> {
        let wrong = || Error::Invalid(format!("the page_token {} is not from a GetTree reply", quote(token)));
        let start = if token.is_empty() { PageToken::default() } else { PageToken::parse(token).ok_or_else(wrong)? };
        if !self.contains(&root) {
            return Err(Error::NotFound(format!("the root directory, blob {root},")));
        }
        let page_size = if page_size == 0 { MAX_PAGE_SIZE } else { page_size.min(MAX_PAGE_SIZE) };
        let mut pages = TreePages {
            walk: DirectoryWalk::new(self, root),
            page_size,
            position: PageToken::default(),
            is_over: false,
        };
        while pages.position.count < start.count && !pages.walk.waiting.is_empty() {
            pages.step().await?;
        }
        if pages.position != start {
            let why = "the page_token is of another tree, or the stored part of this one has changed; start again";
            return Err(Error::Invalid(why.into()));
        }
        Ok(pages)
    }
}

impl PageToken {
    fn encode(self) -> String {
        format!("{}-{:x}", self.count, self.checksum)
    }

    fn parse(token: &str) -> Option<Self> {
        let (count, checksum) = token.split_once('-')?;
        Some(Self { count: count.parse().ok()?, checksum: u32::from_str_radix(checksum, 16).ok()? })
    }
}

impl TreePages {
    /// Reads the next directory. Returns `None` for one that is missing, which is left out with all below it.
    async fn step(&mut self) -> Result<Option<Bytes>, Error> {
        let Some(digest) = self.walk.waiting.pop_front() else { return Ok(None) };
        match self.walk.visit(&digest).await {
            Ok(visited) => {
                let mut checksum = crc32fast::Hasher::new_with_initial(self.position.checksum);
                checksum.update(digest.to_string().as_bytes());
                self.position = PageToken { count: self.position.count + 1, checksum: checksum.finalize() };
                Ok(Some(visited.encoded))
            }
            Err(error) if error.is_absent() && self.position.count > 0 => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The next page, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<TreePage>, Error> {
        if self.is_over {
            return Ok(None);
        }
        let memory = self.walk.cache.memory.reserve(MAX_BATCH).await?;
        let mut page = raw::GetTreeResponse::default();
        let mut bytes = 0;
        while let Some(next) = self.walk.waiting.front() {
            let is_full = page.directories.len() == self.page_size || (bytes > 0 && bytes + next.size > MAX_BATCH);
            // A missing directory begins no page, so that the last page is never empty.
            if is_full && self.walk.cache.contains(next) {
                page.next_page_token = self.position.encode();
                return Ok(Some(TreePage { response: page, memory }));
            }
            if let Some(data) = self.step().await? {
                bytes += data.len() as u64;
                page.directories.push(data);
            }
        }
        self.is_over = true;
        Ok(Some(TreePage { response: page, memory }))
    }
}

#[cfg(test)]
mod fuzz {
    #[test]
    fn page_tokens() {
        crate::base::fuzzing::text(&["10000-9f3a01bc", "4294967295-0"], |text| {
            let Some(position) = super::PageToken::parse(text) else { return false };
            assert!(super::PageToken::parse(&position.encode()) == Some(position));
            true
        });
    }
}
