//! Content that arrives a piece at a time, and uploads that wait for their client to come back.

use super::intake::Intake;
use super::{Cache, Digest, Error, Instance, Item};
use crate::base::background::blocking;
use crate::base::clock::Clock;
use crate::base::memory::Reservation;
use crate::base::size::KIB;
use crate::storage::blobs::Encoding;
use bytes::Bytes;
use hashbrown::HashMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Mutex, OwnedMutexGuard};

/// Pieces are gathered up to this before another thread hashes and writes them.
const GATHERED_BYTES: u64 = 512 * KIB;
/// When memory is short, an upload does not wait: it hands over this little at a time, straight to a file.
const LEAN_GATHERED_BYTES: u64 = 32 * KIB;
const GATHERED_PIECES: usize = 512;
/// Interrupted uploads are kept this long and up to this many. Together they hold no more than the largest blob.
const PARKED_TIME: Duration = Duration::from_secs(15 * 60);
const PARKED_COUNT: usize = 256;

/// What a client calls an upload, in order to resume it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct UploadName {
    pub instance: Instance,
    pub id: String,
    pub digest: Digest,
}

/// An upload's progress. It outlives a stream that is cancelled, even in the middle of a step on another thread.
struct Session {
    /// `None` once finished or failed.
    intake: Option<Intake>,
    gathered: Vec<Bytes>,
    gathered_length: u64,
    encoding: Encoding,
    /// Counts the streams that took it over. Only the latest may go on.
    turn: u64,
    /// The last answer to a status query. Data that was still under way may have arrived since.
    reported: Option<u64>,
}

type Shared = Arc<Mutex<Session>>;

impl Session {
    /// Hands over what was gathered, then runs `step`. A failure ends the upload.
    fn advance<T>(&mut self, step: impl FnOnce(&mut Intake) -> Result<T, Error>) -> Result<T, Error> {
        let mut intake = self.intake.take().ok_or(Error::Overtaken("the upload has ended; start it again"))?;
        self.gathered_length = 0;
        intake.write(&std::mem::take(&mut self.gathered), self.encoding)?;
        let value = step(&mut intake)?;
        self.intake = Some(intake);
        Ok(value)
    }
}

struct Slot {
    session: Shared,
    /// Since when, and with how many bytes, it has had no stream.
    parked: Option<(Duration, u64)>,
}

pub struct Table {
    slots: parking_lot::Mutex<HashMap<UploadName, Slot>>,
    parked_bytes_limit: u64,
    clock: Clock,
}

impl Table {
    pub fn new(parked_bytes_limit: u64, clock: Clock) -> Self {
        Self { slots: Default::default(), parked_bytes_limit, clock }
    }

    fn find(&self, name: &UploadName) -> Option<Shared> {
        self.slots.lock().get(name).map(|slot| slot.session.clone())
    }

    fn remove(&self, name: &UploadName, session: &Shared) {
        let mut slots = self.slots.lock();
        if slots.get(name).is_some_and(|slot| Arc::ptr_eq(&slot.session, session)) {
            slots.remove(name);
        }
    }

    /// Runs when a stream has ended before its upload did.
    fn park(&self, name: &UploadName, mut session: OwnedMutexGuard<Session>) {
        let shared = &OwnedMutexGuard::mutex(&session).clone();
        let Ok(bytes @ 1..) = session.advance(Intake::park) else { return self.remove(name, shared) };
        if let Some(slot) = self.slots.lock().get_mut(name).filter(|slot| Arc::ptr_eq(&slot.session, shared)) {
            slot.parked = Some((self.clock.now(), bytes));
        }
        self.expire();
    }

    pub fn expire(&self) {
        let (now, mut slots) = (self.clock.now(), self.slots.lock());
        let mut parked: Vec<_> = slots.iter().filter_map(|(name, slot)| Some((slot.parked?, name.clone()))).collect();
        parked.sort_by_key(|((since, _), _)| std::cmp::Reverse(*since));
        let mut total = 0;
        for (rank, ((since, bytes), name)) in parked.into_iter().enumerate() {
            total += bytes;
            if rank >= PARKED_COUNT || total > self.parked_bytes_limit || now.abs_diff(since) >= PARKED_TIME {
                slots.remove(&name);
            }
        }
    }

    pub fn clear(&self) {
        self.slots.lock().clear();
    }
}

/// One stream's hold on an upload. If it is dropped unfinished, a named upload waits to be resumed.
pub struct Upload {
    cache: Arc<Cache>,
    session: Shared,
    turn: u64,
    name: Option<UploadName>,
    is_quick: bool,
    /// `None` for a lean upload.
    memory: Option<Reservation>,
}

impl Cache {
    pub fn upload(self: &Arc<Self>, item: Item, encoding: Encoding) -> Result<Upload, Error> {
        let (is_quick, size) = (item.size().is_some_and(|size| self.is_quick(size)), item.size());
        let intake = Some(Intake::new(self, item)?);
        let memory = self.upload_memory(size);
        let session = Session { intake, gathered: Vec::new(), gathered_length: 0, encoding, turn: 0, reported: None };
        Ok(Upload { cache: self.clone(), session: Arc::new(session.into()), turn: 0, name: None, is_quick, memory })
    }

    fn upload_memory(&self, size: Option<u64>) -> Option<Reservation> {
        self.memory.reserve_if_spare(size.unwrap_or(u64::MAX).min(GATHERED_BYTES + self.blobs.inline_limit()))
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
        let wrong = |committed: u64| {
            Error::Invalid(format!("write_offset is {offset}, but the upload has {committed} bytes committed"))
        };
        let shared = self.uploads.find(&name).ok_or_else(|| wrong(0))?;
        let mut session = shared.clone().lock_owned().await;
        let count = move || (session.advance(|intake| intake.committed()), session);
        let (committed, mut session) = self.check_elsewhere(true, count).await;
        let committed = committed.map_err(|_| wrong(0))?;
        if offset != committed && Some(offset) != session.reported {
            return Err(wrong(committed));
        }
        // From here on the upload is ours to park, even if this call is cancelled.
        session.turn += 1;
        let memory = self.upload_memory(Some(name.digest.size));
        let upload =
            Upload { cache: self.clone(), session: shared, turn: session.turn, name: None, is_quick: false, memory }
                .named(name);
        let resume = move || session.advance(|intake| intake.resume_at(offset)).map(|()| session.encoding = encoding);
        self.check_elsewhere(true, resume).await?;
        Ok(upload)
    }

    /// The plain bytes from which the upload can go on: 0 if it is unknown.
    pub async fn committed(&self, name: &UploadName) -> u64 {
        let Some(shared) = self.uploads.find(name) else { return 0 };
        let mut session = shared.lock_owned().await;
        let count = move || {
            session.reported = session.advance(|intake| intake.committed()).ok();
            session.reported.unwrap_or(0)
        };
        self.check_elsewhere(true, count).await
    }
}

impl Upload {
    fn named(mut self, name: UploadName) -> Self {
        self.cache.uploads.slots.lock().insert(name.clone(), Slot { session: self.session.clone(), parked: None });
        self.name = Some(name);
        self
    }

    async fn session(&self) -> Result<OwnedMutexGuard<Session>, Error> {
        let session = self.session.clone().lock_owned().await;
        if session.turn != self.turn {
            return Err(Error::Overtaken("another stream has resumed this upload"));
        }
        Ok(session)
    }

    pub async fn write(&mut self, data: Bytes) -> Result<(), Error> {
        let mut session = self.session().await?;
        session.gathered_length += data.len() as u64;
        // A short piece would keep the whole buffer that it was received in.
        session.gathered.push(if data.len() < 4096 { Bytes::copy_from_slice(&data) } else { data });
        let is_lean = self.memory.is_none();
        let enough = if is_lean { LEAN_GATHERED_BYTES } else { GATHERED_BYTES };
        if session.gathered_length < enough && session.gathered.len() < GATHERED_PIECES {
            return Ok(());
        }
        self.is_quick = false;
        blocking(move || session.advance(|intake| if is_lean { intake.park().map(drop) } else { Ok(()) })).await
    }

    /// Verifies the content and stores it.
    pub async fn finish(mut self) -> Result<(), Error> {
        let mut session = self.session().await?;

        let is_quick = self.is_quick && self.cache.is_quick(session.gathered_length);
        let decodes = session.encoding == Encoding::Zstd;
        let mut finish = move || {
            session.advance(|_| Ok(()))?;
            session.intake.take().map_or(Ok(None), Intake::finish)
        };
        let checked = if is_quick { finish() } else { self.cache.check_elsewhere(decodes, finish).await };
        let (cache, _memory) = (self.cache.clone(), self.memory.take());
        self.abandon();
        Ok(cache.blobs.put(checked?.into_iter().collect()).await?)
    }

    /// Ends the upload for good.
    pub fn abandon(mut self) {
        if let Some(name) = self.name.take() {
            self.cache.uploads.remove(&name, &self.session);
        }
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        let (Some(name), Ok(runtime)) = (self.name.take(), tokio::runtime::Handle::try_current()) else { return };
        let (table, session, turn) = (self.cache.uploads.clone(), self.session.clone(), self.turn);
        let memory = self.memory.take();
        runtime.spawn(async move {
            let session = session.lock_owned().await;
            if session.turn == turn {
                blocking(move || table.park(&name, session)).await;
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
    use crate::cache::{DigestFunction, Options};

    fn open(folder: &tempfile::TempDir, clock: &ManualClock) -> Arc<Cache> {
        let options = Options { max_size: 16 * MIB, compression: Encoding::Plain };
        Arc::new(Cache::open(folder.path(), &options, Memory::new(), clock.clock()).unwrap())
    }

    /// Sends the first `sent` bytes of a large blob and goes away.
    async fn interrupt(cache: &Arc<Cache>, clock: &ManualClock, id: usize, sent: u64) -> UploadName {
        let digest = Digest { size: 6 * MIB, ..Digest::of(DigestFunction::Sha256, b"") };
        let name = UploadName { instance: Instance::default(), id: id.to_string(), digest };
        let mut upload = cache.resumable_upload(name.clone(), Encoding::Plain, 0).await.unwrap();
        upload.write(vec![7; sent as usize].into()).await.unwrap();
        clock.advance(Duration::from_millis(1));
        // What a drop does in the background.
        cache.uploads.park(&upload.name.take().unwrap(), upload.session().await.unwrap());
        name
    }

    #[tokio::test]
    async fn an_interrupted_upload_is_kept_for_a_while() {
        let (folder, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
        let cache = open(&folder, &clock);
        let name = interrupt(&cache, &clock, 0, 1000).await;
        for (step, committed) in [(PARKED_TIME - Duration::from_secs(1), 1000), (Duration::from_secs(1), 0)] {
            clock.advance(step);
            cache.uploads.expire();
            assert_eq!(cache.committed(&name).await, committed);
        }
    }

    #[tokio::test]
    async fn the_oldest_interrupted_upload_goes_when_they_are_too_many_or_too_large() {
        for (kept, sent) in [(PARKED_COUNT, 10), (2, 3 * MIB)] {
            let (folder, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
            let (cache, mut names) = (open(&folder, &clock), Vec::new());
            for id in 0..=kept {
                names.push(interrupt(&cache, &clock, id, sent).await);
            }
            assert_eq!((cache.committed(&names[0]).await, cache.committed(&names[1]).await), (0, sent));
        }
    }
}
