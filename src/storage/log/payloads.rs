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

/// Together well under 4 KiB, so that no node of 16 records is large enough for sled to put it in a side file.
const INLINE_BODY: usize = 2048;
const INLINE_ATTACHMENT: usize = 256;

#[derive(Clone, Serialize, Deserialize)]
pub enum Part {
    Inline(Bytes),
    External { file: u64, offset: u64, length: u64, checksum: u32 },
}

fn path(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("{number:020}"))
}

impl Part {
    /// `None` if retention has removed it.
    pub fn read(&self, folder: &Path) -> Result<Option<Bytes>, Error> {
        let (file, offset, length, checksum) = match self {
            Self::Inline(data) => return Ok(Some(data.clone())),
            &Self::External { file, offset, length, checksum } => (file, offset, length, checksum),
        };
        let (path, mut data) = (path(folder, file), vec![0; length as usize]);
        match File::open(&path).and_then(|file| file.read_exact_at(&mut data, offset)) {
            Ok(()) if crc32fast::hash(&data) == checksum => Ok(Some(data.into())),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Ok(Err(error).at(&path)?),
            _ => Err(Error::Damaged(format!("{} at byte {offset}", path.display()))),
        }
    }
}

pub struct Payloads {
    folder: PathBuf,
    numbers: BTreeSet<u64>,
    file_size: u64,
    open: Option<Open>,
}

struct Open {
    number: u64,
    file: BufWriter<File>,
    length: u64,
    synced: u64,
}

impl Payloads {
    /// `head` is the number of the next record. Files from there on belong to records that a crash took.
    pub fn open(folder: &Path, head: u64, file_size: u64) -> io::Result<Self> {
        fs::create_dir_all(folder).at(folder)?;
        let names =
            fs::read_dir(folder).at(folder)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
        let mut numbers: BTreeSet<u64> = names.iter().filter_map(|name| name.to_str()?.parse().ok()).collect();
        numbers.split_off(&head).into_iter().try_for_each(|number| files::remove(&path(folder, number)))?;
        Ok(Self { folder: folder.into(), numbers, file_size, open: None })
    }

    pub fn place_both(&mut self, sequence: u64, body: &Bytes, attachment: &Bytes) -> io::Result<(Part, Part)> {
        Ok((self.place(sequence, body, INLINE_BODY)?, self.place(sequence, attachment, INLINE_ATTACHMENT)?))
    }

    /// Places part of the record `sequence`, outside sled if it is longer than `inline_limit`.
    fn place(&mut self, sequence: u64, data: &Bytes, inline_limit: usize) -> io::Result<Part> {
        if data.len() <= inline_limit {
            return Ok(Part::Inline(data.clone()));
        }
        let open = match &mut self.open {
            Some(open) => open,
            none => {
                let path = path(&self.folder, sequence);
                let file = File::create(&path).at(&path)?;
                self.numbers.insert(sequence);
                none.insert(Open {
                    number: sequence,
                    file: BufWriter::with_capacity(64 << 10, file),
                    length: 0,
                    synced: 0,
                })
            }
        };
        open.file.write_all(data).at(&self.folder)?;
        let (offset, length) = (open.length, data.len() as u64);
        open.length += length;
        Ok(Part::External { file: open.number, offset, length, checksum: crc32fast::hash(data) })
    }

    /// Makes all that was placed durable. Only then may sled be told of it.
    pub fn sync(&mut self) -> io::Result<()> {
        let Some(open) = self.open.as_mut().filter(|open| open.synced < open.length) else { return Ok(()) };
        open.file.flush().and_then(|()| open.file.get_ref().sync_data()).at(&self.folder)?;
        if open.synced == 0 {
            files::sync_folder(&self.folder)?;
        }
        open.synced = open.length;
        self.open.take_if(|open| open.length >= self.file_size);
        Ok(())
    }

    /// After a failure the open file's end is in doubt. `head` is the number of the next record.
    pub fn abandon_group(&mut self, head: u64) {
        drop(self.open.take().map(|open| open.file.into_parts()));
        // One that stays is removed at the next start.
        self.numbers.split_off(&head).into_iter().for_each(|number| drop(files::remove(&path(&self.folder, number))));
    }

    /// The files that no record from `floor` up to `head` uses.
    pub fn unused(&self, floor: u64, head: u64) -> Vec<u64> {
        let ends = self.numbers.iter().skip(1).chain([&head]);
        self.numbers.iter().zip(ends).take_while(|(_, end)| **end <= floor).map(|(number, _)| *number).collect()
    }

    pub fn remove(&mut self, number: u64) -> io::Result<()> {
        self.open.take_if(|open| open.number == number);
        self.numbers.remove(&number);
        files::remove(&path(&self.folder, number))
    }
}
