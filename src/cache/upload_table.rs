//! The state of uploads, and the table of those that have a name and so can wait for their client to come back.

use super::intake::Intake;
use super::{Digest, Error, Instance};
use crate::base::clock::Clock;
use crate::storage::blobs::Encoding;
use bytes::Bytes;
use hashbrown::HashMap;
use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Mutex, OwnedMutexGuard};

/// Interrupted uploads are kept this long, and up to this many.
pub const MAX_PARKED_TIME: Duration = Duration::from_mins(15);
pub const MAX_PARKED_COUNT: usize = 256;

/// What a client calls an upload, in order to resume it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct UploadName {
    pub instance: Instance,
    pub id: String,
    pub digest: Digest,
}

/// An upload's progress. It outlives a stream that is cancelled, even in the middle of a step on another thread.
pub struct UploadState {
    /// `None` once the upload has finished or failed.
    intake: Option<Intake>,
    /// The pieces that have arrived and are not in the intake yet.
    pub gathered: Vec<Bytes>,
    pub gathered_length: u64,
    /// The encoding in which the present stream sends.
    pub encoding: Encoding,
    /// Counts the streams that have taken the upload over. Only the latest may go on.
    pub generation: u64,
    /// The last answer to a status query. Data that was still under way may have arrived since.
    pub reported_offset: Option<u64>,
}

pub type SharedUploadState = Arc<Mutex<UploadState>>;

impl UploadState {
    pub fn new(intake: Intake, encoding: Encoding) -> Self {
        Self {
            intake: Some(intake),
            gathered: Vec::new(),
            gathered_length: 0,
            encoding,
            generation: 0,
            reported_offset: None,
        }
    }

    /// Takes the intake out, with all that was gathered written to it. Unless it is put back, the upload has ended.
    pub fn take_intake(&mut self) -> Result<Intake, Error> {
        let mut intake = self.intake.take().ok_or(Error::Overtaken("the upload has ended; start it again"))?;
        let gathered = std::mem::take(&mut self.gathered);
        self.gathered_length = 0;
        intake.write(&gathered, self.encoding)?;
        Ok(intake)
    }

    /// Writes what was gathered to the intake, then runs `step` on that. A failure ends the upload.
    pub fn advance<T>(&mut self, step: impl FnOnce(&mut Intake) -> Result<T, Error>) -> Result<T, Error> {
        let mut intake = self.take_intake()?;
        let value = step(&mut intake)?;
        self.intake = Some(intake);
        Ok(value)
    }
}

struct NamedUpload {
    state: SharedUploadState,
    /// `None` while a stream has the upload.
    parked: Option<Parked>,
}

/// Since when, and with how many bytes, an upload has had no stream.
#[derive(Clone, Copy)]
struct Parked {
    since: Duration,
    bytes: u64,
}

/// The uploads that can be resumed.
pub struct UploadTable {
    uploads: parking_lot::Mutex<HashMap<UploadName, NamedUpload>>,
    /// The most bytes that the interrupted uploads hold together.
    max_parked_bytes: u64,
    clock: Clock,
}

impl UploadTable {
    pub fn new(max_parked_bytes: u64, clock: Clock) -> Self {
        Self { uploads: Default::default(), max_parked_bytes, clock }
    }

    /// Lists an upload that has a stream, in place of any other of that name.
    pub fn insert(&self, name: UploadName, state: SharedUploadState) {
        self.uploads.lock().insert(name, NamedUpload { state, parked: None });
    }

    pub fn find(&self, name: &UploadName) -> Option<SharedUploadState> {
        self.uploads.lock().get(name).map(|upload| upload.state.clone())
    }

    /// Removes an upload, unless a new one has taken its name.
    pub fn remove(&self, name: &UploadName, state: &SharedUploadState) {
        let mut uploads = self.uploads.lock();
        if uploads.get(name).is_some_and(|upload| Arc::ptr_eq(&upload.state, state)) {
            uploads.remove(name);
        }
    }

    /// Keeps an upload whose stream has ended before the upload did. One that has failed or holds nothing is removed.
    pub fn park(&self, name: &UploadName, mut state: OwnedMutexGuard<UploadState>) {
        let shared = OwnedMutexGuard::mutex(&state).clone();
        let bytes = state.advance(Intake::park).unwrap_or(0);
        if bytes == 0 {
            self.remove(name, &shared);
            return;
        }
        if let Some(upload) = self.uploads.lock().get_mut(name)
            && Arc::ptr_eq(&upload.state, &shared)
        {
            upload.parked = Some(Parked { since: self.clock.now(), bytes });
        }
        self.expire();
    }

    /// Removes the interrupted uploads that are too old, and the oldest of them if they are too many or too large.
    pub fn expire(&self) {
        let now = self.clock.now();
        let mut uploads = self.uploads.lock();
        let mut newest_first = Vec::new();
        for (name, upload) in uploads.iter() {
            if let Some(parked) = upload.parked {
                newest_first.push((name.clone(), parked));
            }
        }
        newest_first.sort_by_key(|(_, parked)| Reverse(parked.since));
        let mut total_bytes = 0;
        for (rank, (name, parked)) in newest_first.into_iter().enumerate() {
            total_bytes += parked.bytes;
            let is_too_old = now.abs_diff(parked.since) >= MAX_PARKED_TIME;
            if is_too_old || rank >= MAX_PARKED_COUNT || total_bytes > self.max_parked_bytes {
                uploads.remove(&name);
            }
        }
    }

    pub fn clear(&self) {
        self.uploads.lock().clear();
    }
}
