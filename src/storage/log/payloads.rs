//! Parts of records that are too long for sled, which puts large values in files that it never syncs.
//! Each file here is named for the first record that may use it.

use super::error::Error;
use crate::base::files::{self, AtPath};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// The longest parts that stay in sled. Together they are well under 4 KiB, so that no node of 16 records is large
/// enough for sled to put it in a side file.
const MAX_INLINE_BODY: usize = 2048;
const MAX_INLINE_ATTACHMENT: usize = 256;
const WRITE_BUFFER_SIZE: usize = 64 << 10;

/// A record's body or attachment, or where to find it.
#[derive(Clone, Serialize, Deserialize)]
pub enum Part {
    Inline(Bytes),
    External { file: u64, offset: u64, length: u64, checksum: u32 },
}

fn path(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("{number:020}"))
}

impl Part {
    /// Reads the content. `None` if its file is gone, as when retention has removed it.
    pub fn read(&self, folder: &Path) -> Result<Option<Bytes>, Error> {
        match *self {
            Self::Inline(ref data) => Ok(Some(data.clone())),
            Self::External { file, offset, length, checksum } => {
                read_checked(&path(folder, file), offset, length, checksum)
            }
        }
    }
}

fn read_checked(path: &Path, offset: u64, length: u64, checksum: u32) -> Result<Option<Bytes>, Error> {
    let mut data = vec![0; length as usize];
    match File::open(path).and_then(|file| file.read_exact_at(&mut data, offset)) {
        Ok(()) if crc32fast::hash(&data) == checksum => Ok(Some(data.into())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Ok(Err(error).at(path)?),
        _ => Err(Error::Damaged(format!("{} at byte {offset}", path.display()))),
    }
}

/// The folder of payload files, for writing.
pub struct Payloads {
    folder: PathBuf,
    /// The numbers of the files that exist.
    numbers: BTreeSet<u64>,
    /// The length from which a file is closed at the next sync.
    file_size: u64,
    open: Option<OpenFile>,
}

/// The file that new parts are appended to.
struct OpenFile {
    number: u64,
    file: BufWriter<File>,
    length: u64,
    /// The length at the last sync.
    synced: u64,
}

impl Payloads {
    /// `head` is the number of the next record. Files from there on belong to records that a crash took.
    pub fn open(folder: &Path, head: u64, file_size: u64) -> io::Result<Self> {
        fs::create_dir_all(folder).at(folder)?;
        let mut numbers = BTreeSet::new();
        for entry in fs::read_dir(folder).at(folder)? {
            if let Ok(number) = entry?.file_name().to_string_lossy().parse() {
                numbers.insert(number);
            }
        }
        for number in numbers.split_off(&head) {
            files::remove(&path(folder, number))?;
        }
        Ok(Self { folder: folder.into(), numbers, file_size, open: None })
    }

    pub fn place_body(&mut self, sequence: u64, body: &Bytes) -> io::Result<Part> {
        self.place(sequence, body, MAX_INLINE_BODY)
    }

    pub fn place_attachment(&mut self, sequence: u64, attachment: &Bytes) -> io::Result<Part> {
        self.place(sequence, attachment, MAX_INLINE_ATTACHMENT)
    }

    /// Places part of the record `sequence`, outside sled if it is longer than `max_inline`.
    fn place(&mut self, sequence: u64, data: &Bytes, max_inline: usize) -> io::Result<Part> {
        if data.len() <= max_inline {
            return Ok(Part::Inline(data.clone()));
        }
        let open = match &mut self.open {
            Some(open) => open,
            none => {
                let path = path(&self.folder, sequence);
                let file = File::create(&path).at(&path)?;
                self.numbers.insert(sequence);
                let file = BufWriter::with_capacity(WRITE_BUFFER_SIZE, file);
                none.insert(OpenFile { number: sequence, file, length: 0, synced: 0 })
            }
        };
        open.file.write_all(data).at(&self.folder)?;
        let offset = open.length;
        let length = data.len() as u64;
        open.length += length;
        Ok(Part::External { file: open.number, offset, length, checksum: crc32fast::hash(data) })
    }

    /// Makes all that was placed durable. Only then may sled be told of it.
    pub fn sync(&mut self) -> io::Result<()> {
        let Some(open) = self.open.as_mut().filter(|open| open.synced < open.length) else { return Ok(()) };
        open.file.flush().at(&self.folder)?;
        open.file.get_ref().sync_data().at(&self.folder)?;
        if open.synced == 0 {
            files::sync_folder(&self.folder)?;
        }
        open.synced = open.length;
        if open.length >= self.file_size {
            self.open = None;
        }
        Ok(())
    }

    /// Gives up the open file after a failure, since its end is in doubt. `head` is the number of the next record.
    pub fn abandon_group(&mut self, head: u64) {
        if let Some(open) = self.open.take() {
            // Taking the writer apart discards its buffer, which a plain drop would write.
            drop(open.file.into_parts());
        }
        for number in self.numbers.split_off(&head) {
            // A file that stays is removed at the next start.
            let _ = files::remove(&path(&self.folder, number));
        }
    }

    /// The files that no record from `floor` up to `head` uses.
    pub fn unused(&self, floor: u64, head: u64) -> Vec<u64> {
        // A file's records end where those of the next file begin.
        let ends = self.numbers.iter().skip(1).chain([&head]);
        let mut unused = Vec::new();
        for (&number, &end) in self.numbers.iter().zip(ends) {
            if end > floor {
                break;
            }
            unused.push(number);
        }
        unused
    }

    pub fn remove(&mut self, number: u64) -> io::Result<()> {
        self.open.take_if(|open| open.number == number);
        self.numbers.remove(&number);
        files::remove(&path(&self.folder, number))
    }
}
