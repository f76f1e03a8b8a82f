//! One file of the log: a preamble, then records end to end.

use super::disk::{self, Wait};
use super::entry::{Entry, LogPosition, Shape};
use super::key::Secret;
use super::record::{HEADER_LENGTH, Header};
use super::space::Charge;
use bytes::Bytes;
use parking_lot::Mutex;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

/// The directory of the segments, within the store's.
pub const DIRECTORY: &str = "segments";
pub const EXTENSION: &str = "segment";
const MAGIC: &[u8; 12] = b"buildyard-s1";
pub const PREAMBLE_LENGTH: u32 = 32;
/// How much of a segment a scan holds in memory.
const SCAN_WINDOW: usize = 2 * Shape::MAX_RECORD_LENGTH;

/// An open segment file.
pub struct Segment {
    pub number: u32,
    pub path: PathBuf,
    pub file: File,
    /// The segment's disk space. It counts as long as the file is open, since that is how long the disk keeps its
    /// blocks.
    pub charge: Mutex<Charge>,
}

/// A record that was read whole and found intact.
pub struct Record {
    pub header: Header,
    bytes: Bytes,
}

impl Record {
    pub fn name(&self) -> Bytes {
        self.bytes.slice(HEADER_LENGTH..self.header.payload_start())
    }

    pub fn payload(&self) -> Bytes {
        self.bytes.slice(self.header.payload_start()..)
    }
}

pub fn path(directory: &Path, number: u32) -> PathBuf {
    directory.join(format!("{number:010}.{EXTENSION}"))
}

/// The number in the file name of a segment or a listing.
pub fn number_in(path: &Path) -> Option<u32> {
    path.file_stem()?.to_str()?.parse().ok()
}

/// The bytes that a segment begins with. Every segment carries the store's secret, so that no one file's loss takes the
/// rest with it.
pub fn preamble(secret: &Secret) -> Vec<u8> {
    [&MAGIC[..], &secret.0, &secret.checksum(0, MAGIC).to_le_bytes()].concat()
}

/// The secret in the first intact preamble, or a new secret if there is none.
pub fn find_secret(segments: &[Segment]) -> io::Result<Secret> {
    match segments.iter().find_map(Segment::read_secret) {
        Some(secret) => Ok(secret),
        None => Secret::generate(),
    }
}

impl Segment {
    fn read_secret(&self) -> Option<Secret> {
        let bytes = disk::read(&self.file, 0, PREAMBLE_LENGTH as usize, Wait::Yes).ok()?;
        let secret = Secret(*bytes[MAGIC.len()..].first_chunk()?);
        (preamble(&secret) == bytes).then_some(secret)
    }

    /// Reads and checks the whole record of `entry`.
    pub fn read(&self, entry: &Entry, secret: &Secret, wait: Wait) -> io::Result<Record> {
        let bytes = disk::read(&self.file, entry.position.offset.into(), entry.shape.record_length(), wait)?;
        let header = Header::decode(&bytes, secret, entry.position).ok_or(io::ErrorKind::InvalidData)?;
        if header.record_length() != bytes.len() || !header.has_intact_payload(&bytes) {
            return Err(io::ErrorKind::InvalidData.into());
        }
        Ok(Record { header, bytes: bytes.into() })
    }

    /// Gives `visit` each intact record with its bytes, passing over damage. Returns where the last one ends.
    pub fn scan(&self, secret: &Secret, mut visit: impl FnMut(LogPosition, &Header, &[u8])) -> io::Result<u32> {
        let mut file = &self.file;
        file.seek(io::SeekFrom::Start(PREAMBLE_LENGTH.into()))?;
        let mut file = file.take((u32::MAX - PREAMBLE_LENGTH).into());
        let mut is_exhausted = false;
        let mut window = Vec::with_capacity(SCAN_WINDOW);
        // How far the scan has come, in the window and in the file.
        let mut scanned = 0;
        let mut offset = PREAMBLE_LENGTH;
        let mut last_record_end = PREAMBLE_LENGTH;
        loop {
            if !is_exhausted && window.len() - scanned < Shape::MAX_RECORD_LENGTH {
                window.drain(..scanned);
                scanned = 0;
                let room = (SCAN_WINDOW - window.len()) as u64;
                if let Err(error) = file.by_ref().take(room).read_to_end(&mut window)
                    && !disk::is_damage(&error)
                {
                    return Err(error);
                }
                is_exhausted = window.len() < SCAN_WINDOW;
            }
            let rest = &window[scanned..];
            if rest.len() < HEADER_LENGTH {
                return Ok(last_record_end);
            }
            let position = LogPosition { segment: self.number, offset };
            // Within damage, the next header may begin at any byte.
            let mut step = 1;
            if let Some(header) = Header::decode(rest, secret, position) {
                step = header.record_length().min(rest.len());
                if header.has_intact_payload(rest) {
                    visit(position, &header, &rest[..step]);
                    last_record_end = offset + step as u32;
                }
            }
            scanned += step;
            offset += step as u32;
        }
    }
}
