//! One file of the log: a preamble, then records end to end.

use super::disk::{self, Wait};
use super::entry::{Entry, Place, Shape};
use super::key::Secret;
use super::record::{HEADER_LENGTH, Header};
use super::space::Charge;
use bytes::Bytes;
use parking_lot::Mutex;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

pub const EXTENSION: &str = "segment";
const MAGIC: &[u8; 12] = b"buildyard-s1";
pub const PREAMBLE_LENGTH: u32 = 32;

pub struct Segment {
    pub number: u32,
    pub path: PathBuf,
    pub file: File,
    /// Lasts as long as the file is open, since that is how long the disk keeps its blocks.
    pub charge: Mutex<Charge>,
}

pub fn path(folder: &Path, number: u32) -> PathBuf {
    folder.join(format!("{number:010}.{EXTENSION}"))
}

/// Every segment carries the store's secret, so that no one file's loss takes the rest with it.
pub fn preamble(secret: &Secret) -> Vec<u8> {
    [&MAGIC[..], &secret.0, &secret.checksum(0, MAGIC).to_le_bytes()].concat()
}

pub fn read_secret(file: &File) -> Option<Secret> {
    let bytes = disk::read(file, 0, PREAMBLE_LENGTH as usize, Wait::Yes).ok()?;
    let secret = Secret(*bytes[MAGIC.len()..].first_chunk()?);
    (preamble(&secret) == bytes).then_some(secret)
}

impl Segment {
    /// Reads and checks the whole record of `entry`.
    pub fn read(&self, entry: &Entry, secret: &Secret, wait: Wait) -> io::Result<(Header, Bytes)> {
        let record = disk::read(&self.file, entry.place.offset.into(), entry.shape.record_length(), wait)?;
        let header = Header::decode(&record, secret, entry.place)
            .filter(|header| header.record_length() == record.len() && header.payload(&record).is_some())
            .ok_or(io::ErrorKind::InvalidData)?;
        Ok((header, record.into()))
    }

    /// Gives `visit` each intact record with its bytes, passing over damage. Returns where the last one ends.
    pub fn scan(&self, secret: &Secret, mut visit: impl FnMut(Place, &Header, &[u8])) -> io::Result<u32> {
        const WINDOW: usize = 2 * Shape::MAX_LENGTH;
        let mut file = &self.file;
        file.seek(io::SeekFrom::Start(PREAMBLE_LENGTH.into()))?;
        let mut file = file.take((u32::MAX - PREAMBLE_LENGTH).into());
        let (mut window, mut at, mut exhausted) = (Vec::with_capacity(WINDOW), 0, false);
        let (mut offset, mut end) = (PREAMBLE_LENGTH, PREAMBLE_LENGTH);
        loop {
            if !exhausted && window.len() - at < Shape::MAX_LENGTH {
                window.drain(..std::mem::take(&mut at));
                match file.by_ref().take((WINDOW - window.len()) as u64).read_to_end(&mut window) {
                    Err(error) if !disk::is_damage(&error) => return Err(error),
                    _ => exhausted = window.len() < WINDOW,
                }
            }
            let (rest, place) = (&window[at..], Place { segment: self.number, offset });
            if rest.len() < HEADER_LENGTH {
                return Ok(end);
            }
            let header = Header::decode(rest, secret, place);
            let step = header.map_or(1, |header| header.record_length().min(rest.len()));
            if let Some(header) = header.filter(|header| header.payload(rest).is_some()) {
                visit(place, &header, &rest[..step]);
                end = offset + step as u32;
            }
            at += step;
            offset += step as u32;
        }
    }
}
