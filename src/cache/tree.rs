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
const MAX_MESSAGE: u64 = 100 * MIB;
const MAX_DIRECTORIES: usize = 1_000_000;
const MAX_PAGE: usize = 10_000;

/// Visits each distinct directory below a root once, breadth first.
struct Walk {
    cache: Arc<Cache>,
    waiting: VecDeque<Digest>,
    seen: HashSet<Digest>,
}

/// The pages of a GetTree call.
pub struct Pages {
    walk: Walk,
    page_size: usize,
    position: Position,
    is_over: bool,
}

/// A page token: how many directories were sent, and a checksum of which. If one of them has come or gone since,
/// the order has changed, and going on would leave some out.
#[derive(Clone, Copy, Default, PartialEq)]
struct Position {
    count: u32,
    checksum: u32,
}

fn expect<M>(decoded: Result<M, proto::Malformed>, digest: &Digest, what: &str) -> Result<M, Error> {
    decoded.map_err(|error| Error::Invalid(format!("blob {digest} is not a {what}: {error}")))
}

impl Walk {
    fn new(cache: &Arc<Cache>, root: Digest) -> Self {
        Self { cache: cache.clone(), waiting: [root].into(), seen: [root].into() }
    }

    /// Reads a directory that was taken from `waiting`, and adds its children there.
    async fn visit(&mut self, digest: &Digest) -> Result<(Bytes, reapi::Directory), Error> {
        let (data, _memory) = self.cache.read_message(digest).await?;
        let directory: reapi::Directory = expect(proto::decode_nested(data.clone()), digest, "Directory")?;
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
        Ok((data, directory))
    }
}

impl Cache {
    /// For a blob that must be decoded whole.
    pub async fn read_message(self: &Arc<Self>, digest: &Digest) -> Result<(Bytes, Reservation), Error> {
        let size = self.size_of(&Item::Blob(*digest)).ok_or_else(|| Error::NotFound(format!("blob {digest}")))?;
        if size > MAX_MESSAGE {
            return Err(Error::Invalid(format!("blob {digest} is too large for a tree: over {}", Size(MAX_MESSAGE))));
        }
        let memory = self.memory.reserve(size).await?;
        Ok((self.read_blob(digest).await?, memory))
    }

    fn require_files(&self, function: DigestFunction, directory: &reapi::Directory) -> Result<(), Error> {
        directory.files.iter().try_for_each(|file| {
            let blob = Digest::required(Some(function), file.digest.as_ref(), "a file's digest")?;
            let absent = || Error::NotFound(format!("the file {} of an output tree, blob {blob},", quote(&file.name)));
            self.contains(&blob).then_some(()).ok_or_else(absent)
        })
    }

    /// Renews a Tree blob and its files. Its directories need not be stored by themselves: Bazel uploads none.
    pub(super) async fn require_tree(self: &Arc<Self>, digest: &Digest) -> Result<(), Error> {
        if digest.hash.is_native_tree() {
            return self.require_whole(digest).await;
        }
        let ((data, _memory), digest, cache) = (self.read_message(digest).await?, *digest, self.clone());
        let check = move || {
            let raw::Tree { root, children } = expect(proto::decode(data), &digest, "Tree")?;
            let mut directories = [root].into_iter().chain(children);
            directories.try_for_each(|data| {
                cache.require_files(digest.hash.function(), &expect(proto::decode_nested(data), &digest, "Tree")?)
            })
        };
        if self.is_quick(digest.size) { check() } else { blocking(check).await }
    }

    /// Renews a Directory blob and all below it.
    pub async fn require_directories(self: &Arc<Self>, root: Digest) -> Result<(), Error> {
        let mut walk = Walk::new(self, root);
        while let Some(digest) = walk.waiting.pop_front() {
            self.require_files(root.hash.function(), &walk.visit(&digest).await?.1)?;
        }
        Ok(())
    }

    /// A `page_size` of 0 leaves it to us.
    pub async fn tree_pages(self: &Arc<Self>, root: Digest, page_size: usize, token: &str) -> Result<Pages, Error> {
        let wrong = || Error::Invalid(format!("the page_token {} is not from a GetTree reply", quote(token)));
        let start = if token.is_empty() { Position::default() } else { Position::parse(token).ok_or_else(wrong)? };
        if !self.contains(&root) {
            return Err(Error::NotFound(format!("the root directory, blob {root},")));
        }
        let page_size = if page_size == 0 { MAX_PAGE } else { page_size.min(MAX_PAGE) };
        let mut pages = Pages { walk: Walk::new(self, root), page_size, position: Position::default(), is_over: false };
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

impl Position {
    fn token(self) -> String {
        format!("{}-{:x}", self.count, self.checksum)
    }

    fn parse(token: &str) -> Option<Self> {
        let (count, checksum) = token.split_once('-')?;
        Some(Self { count: count.parse().ok()?, checksum: u32::from_str_radix(checksum, 16).ok()? })
    }
}

impl Pages {
    /// `None` for a directory that is missing, which is left out with all below it.
    async fn step(&mut self) -> Result<Option<Bytes>, Error> {
        let Some(digest) = self.walk.waiting.pop_front() else { return Ok(None) };
        match self.walk.visit(&digest).await {
            Ok((data, _)) => {
                let mut checksum = crc32fast::Hasher::new_with_initial(self.position.checksum);
                checksum.update(digest.to_string().as_bytes());
                self.position = Position { count: self.position.count + 1, checksum: checksum.finalize() };
                Ok(Some(data))
            }
            Err(error) if error.is_absent() && self.position.count > 0 => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub async fn next(&mut self) -> Result<Option<(raw::GetTreeResponse, Reservation)>, Error> {
        if self.is_over {
            return Ok(None);
        }
        let memory = self.walk.cache.memory.reserve(MAX_BATCH).await?;
        let (mut page, mut bytes) = (raw::GetTreeResponse::default(), 0);
        while let Some(next) = self.walk.waiting.front() {
            let is_full = page.directories.len() == self.page_size || (bytes > 0 && bytes + next.size > MAX_BATCH);
            if is_full && self.walk.cache.contains(next) {
                page.next_page_token = self.position.token();
                return Ok(Some((page, memory)));
            }
            if let Some(data) = self.step().await? {
                bytes += data.len() as u64;
                page.directories.push(data);
            }
        }
        self.is_over = true;
        Ok(Some((page, memory)))
    }
}

#[cfg(test)]
mod fuzz {
    #[test]
    fn page_tokens() {
        crate::base::fuzzing::text(&["10000-9f3a01bc", "4294967295-0"], |text| {
            let Some(position) = super::Position::parse(text) else { return false };
            assert!(super::Position::parse(&position.token()) == Some(position));
            true
        });
    }
}
