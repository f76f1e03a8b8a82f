//! Content that arrives a piece at a time, and the resuming of an upload that was interrupted.

use super::intake::Intake;
use super::upload_table::{SharedUploadState, UploadName, UploadState};
use super::{Cache, Error, Item};
use crate::base::background::{blocking, detach};
use crate::base::memory::Reservation;
use crate::base::size::KIB;
use crate::storage::blobs::Encoding;
use bytes::Bytes;
use std::sync::Arc;
use tokio::runtime::Handle;
use tokio::sync::OwnedMutexGuard;

/// Pieces are gathered up to this many bytes, or this many pieces, before another thread hashes and writes them.
const MAX_GATHERED_BYTES: u64 = 512 * KIB;
const MAX_GATHERED_PIECES: usize = 512;
/// When memory is short, an upload does not wait. It is lean: it hands over this little at a time, straight to a file.
const MAX_LEAN_GATHERED_BYTES: u64 = 32 * KIB;
/// A shorter piece is copied, since it would keep the whole buffer that it was received in.
const MIN_UNCOPIED_PIECE: usize = 4096;

/// One stream's hold on an upload. If it is dropped unfinished, a named upload waits to be resumed.
pub struct Upload {
    cache: Arc<Cache>,
    state: SharedUploadState,
    /// The state's generation when this stream got the upload.
    generation: u64,
    name: Option<UploadName>,
    /// Whether the content may be checked on the thread that answers the call.
    is_quick: bool,
    /// `None` for a lean upload.
    memory: Option<Reservation>,
}

impl Cache {
    /// Begins an upload that cannot be resumed.
    pub fn upload(self: &Arc<Self>, item: Item, encoding: Encoding) -> Result<Upload, Error> {
        let size = item.size();
        let is_quick = size.is_some_and(|size| self.is_quick(size));
        let intake = self.begin_intake(item)?;
        let memory = self.reserve_for_upload(size);
        let state = Arc::new(UploadState::new(intake, encoding).into());
        Ok(Upload { cache: self.clone(), state, generation: 0, name: None, is_quick, memory })
    }

    /// Takes the memory that an upload of this size can hold at once, if there is some to spare.
    fn reserve_for_upload(&self, size: Option<u64>) -> Option<Reservation> {
        let max_held = MAX_GATHERED_BYTES + self.blobs.max_inline_size();
        self.memory.reserve_if_spare(size.map_or(max_held, |size| size.min(max_held)))
    }

    /// Starts an upload afresh at offset 0, or takes over the one of that name. `offset` counts plain bytes.
    pub async fn resumable_upload(
        self: &Arc<Self>,
        name: UploadName,
        encoding: Encoding,
        offset: u64,
    ) -> Result<Upload, Error> {
        if offset > 0 {
            return self.take_over(name, encoding, offset).await;
        }
        Ok(self.upload(Item::Blob(name.digest), encoding)?.named(name))
    }

    async fn take_over(self: &Arc<Self>, name: UploadName, encoding: Encoding, offset: u64) -> Result<Upload, Error> {
        let wrong_offset = |committed: u64| {
            Error::Invalid(format!("write_offset is {offset}, but the upload has {committed} bytes committed"))
        };
        let shared = self.uploads.find(&name).ok_or_else(|| wrong_offset(0))?;
        let mut state = shared.clone().lock_owned().await;
        let count = move || {
            let committed = state.advance(|intake| intake.committed());
            (committed, state)
        };
        // Whatever this stream sends, an earlier one may have sent zstd.
        let (committed, mut state) = self.check_elsewhere(Encoding::Zstd, count).await;
        let committed = committed.map_err(|_| wrong_offset(0))?;
        if offset != committed && Some(offset) != state.reported_offset {
            return Err(wrong_offset(committed));
        }
        // From here on the upload is ours to park, even if this call is cancelled.
        state.generation += 1;
        let upload = Upload {
            cache: self.clone(),
            state: shared,
            generation: state.generation,
            name: None,
            is_quick: false,
            memory: self.reserve_for_upload(Some(name.digest.size)),
        }
        .named(name);
        let resume = move || {
            state.advance(|intake| intake.resume_at(offset))?;
            state.encoding = encoding;
            Ok::<_, Error>(())
        };
        self.check_elsewhere(Encoding::Zstd, resume).await?;
        Ok(upload)
    }

    /// The plain bytes from which the upload can go on: 0 if it is unknown.
    pub async fn committed(&self, name: &UploadName) -> u64 {
        let Some(shared) = self.uploads.find(name) else { return 0 };
        let mut state = shared.lock_owned().await;
        let count = move || {
            state.reported_offset = state.advance(|intake| intake.committed()).ok();
            state.reported_offset.unwrap_or(0)
        };
        self.check_elsewhere(Encoding::Zstd, count).await
    }
}

impl Upload {
    /// Lists the upload under `name`, so that it can be resumed.
    fn named(mut self, name: UploadName) -> Self {
        self.cache.uploads.insert(name.clone(), self.state.clone());
        self.name = Some(name);
        self
    }

    /// Locks the upload's state, unless another stream has taken the upload over.
    async fn lock_state(&self) -> Result<OwnedMutexGuard<UploadState>, Error> {
        let state = self.state.clone().lock_owned().await;
        if state.generation != self.generation {
            return Err(Error::Overtaken("another stream has resumed this upload"));
        }
        Ok(state)
    }

    /// Adds the next piece of the content.
    pub async fn write(&mut self, data: Bytes) -> Result<(), Error> {
        let mut state = self.lock_state().await?;
        state.gathered_length += data.len() as u64;
        state.gathered.push(if data.len() < MIN_UNCOPIED_PIECE { Bytes::copy_from_slice(&data) } else { data });
        let is_lean = self.memory.is_none();
        let max_bytes = if is_lean { MAX_LEAN_GATHERED_BYTES } else { MAX_GATHERED_BYTES };
        if state.gathered_length < max_bytes && state.gathered.len() < MAX_GATHERED_PIECES {
            return Ok(());
        }
        self.is_quick = false;
        let free_memory_if_lean = move |intake: &mut Intake| {
            if is_lean {
                intake.park()?;
            }
            Ok(())
        };
        blocking(move || state.advance(free_memory_if_lean)).await
    }

    /// Verifies the content and stores it.
    pub async fn finish(mut self) -> Result<(), Error> {
        let mut state = self.lock_state().await?;
        let is_quick = self.is_quick && self.cache.is_quick(state.gathered_length);
        let encoding = state.encoding;
        let mut check = move || state.take_intake()?.finish();
        let checked = if is_quick { check() } else { self.cache.check_elsewhere(encoding, check).await };
        let cache = self.cache.clone();
        // The content is in memory until it is written.
        let _memory = self.memory.take();
        self.abandon();
        Ok(cache.blobs.put(Vec::from_iter(checked?)).await?)
    }

    /// Ends the upload for good.
    pub fn abandon(mut self) {
        if let Some(name) = self.name.take() {
            self.cache.uploads.remove(&name, &self.state);
        }
    }
}

/// Parks a named upload whose stream has ended early.
impl Drop for Upload {
    fn drop(&mut self) {
        let Some(name) = self.name.take() else { return };
        if Handle::try_current().is_err() {
            return;
        }
        let table = self.cache.uploads.clone();
        let shared = self.state.clone();
        let generation = self.generation;
        let memory = self.memory.take();
        detach(async move {
            let state = shared.lock_owned().await;
            if state.generation == generation {
                blocking(move || table.park(&name, state)).await;
            }
            drop(memory);
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::clock::ManualClock;
    use crate::base::memory::Memory;
    use crate::base::size::MIB;
    use crate::cache::upload_table::{MAX_PARKED_COUNT, MAX_PARKED_TIME};
    use crate::cache::{Digest, DigestFunction, Instance, Options};
    use std::time::Duration;

    fn open(directory: &tempfile::TempDir, clock: &ManualClock) -> Arc<Cache> {
        let options = Options { max_size: 16 * MIB, compression: Encoding::Plain };
        Arc::new(Cache::open(directory.path(), &options, Memory::new(), clock.clock()).unwrap())
    }

    /// Sends the first `sent` bytes of a large blob and goes away.
    async fn interrupt(cache: &Arc<Cache>, clock: &ManualClock, id: usize, sent: u64) -> UploadName {
        let digest = Digest { size: 6 * MIB, ..Digest::of(DigestFunction::Sha256, b"") };
        let name = UploadName { instance: Instance::default(), id: id.to_string(), digest };
        let mut upload = cache.resumable_upload(name.clone(), Encoding::Plain, 0).await.unwrap();
        upload.write(vec![7; sent as usize].into()).await.unwrap();
        clock.advance(Duration::from_millis(1));
        // What a drop does in the background.
        cache.uploads.park(&upload.name.take().unwrap(), upload.lock_state().await.unwrap());
        name
    }

    #[tokio::test]
    async fn an_interrupted_upload_is_kept_for_a_while() {
        let directory = tempfile::tempdir().unwrap();
        let clock = ManualClock::new();
        let cache = open(&directory, &clock);
        let name = interrupt(&cache, &clock, 0, 1000).await;
        for (step, committed) in [(MAX_PARKED_TIME - Duration::from_secs(1), 1000), (Duration::from_secs(1), 0)] {
            clock.advance(step);
            cache.uploads.expire();
            assert_eq!(cache.committed(&name).await, committed);
        }
    }

    #[tokio::test]
    async fn the_oldest_interrupted_upload_goes_when_they_are_too_many_or_too_large() {
        for (kept, sent) in [(MAX_PARKED_COUNT, 10), (2, 3 * MIB)] {
            let directory = tempfile::tempdir().unwrap();
            let clock = ManualClock::new();
            let cache = open(&directory, &clock);
            let mut names = Vec::new();
            for id in 0..=kept {
                names.push(interrupt(&cache, &clock, id, sent).await);
            }
            assert_eq!((cache.committed(&names[0]).await, cache.committed(&names[1]).await), (0, sent));
        }
    }
}
