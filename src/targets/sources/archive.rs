//! Archives as git trees, with the ids that just-mr gets from unpacking them.

use super::import::Import;
use super::{Builder, LARGEST_OBJECT, Sources, shown};
use crate::base::git::{Id, Kind, Mode};
use crate::base::size::{MIB, Size};
use crate::targets::Error;
use hashbrown::HashMap;
use lz4_flex::frame::FrameDecoder;
use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use tar::EntryType;

/// What may come before one entry of a tar file, such as a long name. It is read into memory.
const LARGEST_HEADER: u64 = 16 * MIB;
/// For a decoder's dictionary. `xz -9` needs 65 MiB.
const DECODER_KIB: u32 = 1 << 20;
/// Entries as they come, repeats and folders included.
const MOST_MEMBERS: usize = 2_000_000;

#[derive(Clone, Copy)]
pub enum Format {
    /// Plain or compressed.
    Tar,
    /// Or 7z.
    Zip,
}

struct Unpacking<'i, 'a, 's> {
    import: &'i mut Import<'a, 's>,
    tree: Builder,
    /// How much more the content may expand to.
    room: u64,
    members: usize,
}

fn broken(error: impl ToString) -> Error {
    Error::Unpack(error.to_string())
}

impl Sources<'_> {
    pub fn unpack(&mut self, content: Id, format: Format) -> Result<Id, Error> {
        let (archive, room) = (self.read(Kind::Blob, content)?, self.targets.options.max_size);
        let unpacked = self.import(|import| {
            let mut unpacking = Unpacking { import, tree: Builder::default(), room, members: 0 };
            match format {
                Format::Tar => unpacking.tar(&archive),
                Format::Zip if archive.starts_with(b"7z\xbc\xaf\x27\x1c") => unpacking.seven_zip(&archive),
                Format::Zip => unpacking.zip(&archive),
            }?;
            unpacking.tree.finish(import)
        });
        unpacked.map_err(|error| if matches!(error, Error::StoreFull) { broken(error) } else { error })
    }
}

fn decompressed(data: &[u8]) -> Result<Box<dyn Read + '_>, Error> {
    Ok(match data {
        // A plain one may begin with a name that looks like any of the rest.
        _ if data.get(257..262) == Some(b"ustar") => Box::new(data),
        [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(data)),
        [b'B', b'Z', b'h', ..] => Box::new(bzip2::read::MultiBzDecoder::new(data)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Box::new(lzma_rust2::XzReader::new_mem_limit(data, true, DECODER_KIB)),
        [b'L', b'Z', b'I', b'P', ..] => Box::new(lzma_rust2::LzipReader::new(data)),
        [0x5d, 0, 0, ..] => Box::new(lzma_rust2::LzmaReader::new_mem_limit(data, DECODER_KIB, None).map_err(broken)?),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::with_buffer(data).map_err(broken)?)
        }
        [0x04, 0x22, 0x4d, 0x18, ..] | [0x02, 0x21, 0x4c, 0x18, ..] => Box::new(Lz4Frames(FrameDecoder::new(data))),
        _ => Box::new(data),
    })
}

/// The decoder by itself reports an end after each frame.
struct Lz4Frames<'a>(FrameDecoder<&'a [u8]>);

impl Read for Lz4Frames<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let (unread, length) = (self.0.get_ref().len(), self.0.read(buffer)?);
            if length > 0 || self.0.get_ref().len() == unread {
                return Ok(length);
            }
        }
    }
}

/// The name and the size of a file with holes in a pax archive. Its entry has another name, and a map before its data.
fn sparse_file(entry: &mut tar::Entry<'_, impl Read>) -> Result<Option<(Vec<u8>, u64)>, Error> {
    let records = entry.pax_extensions().map_err(broken)?.into_iter().flatten().flatten();
    let fields: HashMap<_, _> =
        records.filter_map(|it| Some((it.key().ok()?.strip_prefix("GNU.sparse.")?, it.value_bytes()))).collect();
    let number = |name| str::from_utf8(fields.get(name)?).ok()?.parse().ok();
    match (number("major"), fields.get("name"), number("realsize")) {
        _ if fields.is_empty() => Ok(None),
        (Some(1), Some(name), Some(size)) => Ok(Some((name.to_vec(), size))),
        _ => Err(broken("it has a sparse file in a format from before 1.0")),
    }
}

/// `stored` is lines with the number of regions and the offset and length of each, then from the next block their data.
fn fill_holes(stored: &[u8], size: usize) -> Option<Vec<u8>> {
    let (mut lines, mut map_length) = (stored.split(|&byte| byte == b'\n'), 0);
    let mut number = || {
        let line = lines.next()?;
        map_length += line.len() + 1;
        str::from_utf8(line).ok()?.parse::<usize>().ok()
    };
    let count = number().filter(|&count| count <= MOST_MEMBERS)?;
    let regions: Vec<_> = (0..count).map(|_| number().zip(number())).collect::<Option<_>>()?;
    let (mut data, mut file) = (stored.get(map_length.next_multiple_of(512)..)?, vec![0; size]);
    for (offset, length) in regions {
        file.get_mut(offset..)?.get_mut(..length)?.copy_from_slice(data.split_off(..length)?);
    }
    Some(file)
}

/// Fails once it has given as much as the cell allows.
struct Rationed<'a, R>(R, &'a Cell<u64>);

impl<R: Read> Read for Rationed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        let too_long = || io::Error::other(format!("an entry has more than {} of headers", Size(LARGEST_HEADER)));
        self.1.set(self.1.get().checked_sub(length as u64).ok_or_else(too_long)?);
        Ok(length)
    }
}

impl Unpacking<'_, '_, '_> {
    fn tar(&mut self, data: &[u8]) -> Result<(), Error> {
        let ration = Cell::new(LARGEST_HEADER);
        let mut plain = BufReader::new(decompressed(data)?);
        if plain.fill_buf().map_err(broken)?.is_empty() {
            return Err(broken("it is empty"));
        }
        let mut archive = tar::Archive::new(Rationed(plain, &ration));
        for entry in archive.entries().map_err(broken)? {
            let (mut entry, headers) = (entry.map_err(broken)?, LARGEST_HEADER - ration.replace(u64::MAX));
            self.spend(headers)?;
            let (path, link) =
                (entry.path_bytes().into_owned(), entry.link_name_bytes().unwrap_or_default().into_owned());
            match entry.header().entry_type() {
                EntryType::XGlobalHeader => self.spend(entry.size())?,
                // GNU tar's label of the volume.
                other if other.as_byte() == b'V' => {}
                EntryType::Directory => self.add(&path, None)?,
                EntryType::Symlink => self.member(&path, Some(libc::S_IFLNK), &mut &link[..])?,
                EntryType::Link => {
                    let dangling = || broken(format!("the hard link {} has no target before it", shown(&path)));
                    self.add(&path, Some(self.tree.get(&link).ok_or_else(dangling)?))?;
                }
                EntryType::Char | EntryType::Block | EntryType::Fifo => return Err(special(&path)),
                _ if let Some((path, size)) = sparse_file(&mut entry)? => {
                    if size.max(entry.size()) > self.room.min(LARGEST_OBJECT) {
                        return Err(broken(format!("the sparse file {} is too large", shown(&path))));
                    }
                    let stored = self.content(&path, &mut entry)?;
                    self.spend(size.saturating_sub(stored.len() as u64))?;
                    let wrong_map = || broken(format!("the sparse file {} has a wrong map", shown(&path)));
                    let id = self.import.put(Kind::Blob, &fill_holes(&stored, size as usize).ok_or_else(wrong_map)?)?;
                    self.add(&path, Some((Mode::of_file(entry.header().mode().map_err(broken)? & 0o111 != 0), id)))?;
                }
                _ => {
                    let (mode, size) = (entry.header().mode().map_err(broken)? & 0o777, entry.size());
                    let before = self.room;
                    self.member(&path, Some(mode), &mut entry)?;
                    if before - self.room < size && !path.ends_with(b"/") {
                        return Err(broken(format!("it ends inside {}", shown(&path))));
                    }
                }
            }
            ration.set(LARGEST_HEADER);
        }
        Ok(())
    }

    fn zip(&mut self, data: &[u8]) -> Result<(), Error> {
        let mut archive = zip::ZipArchive::new(Cursor::new(data)).map_err(broken)?;
        for index in 0..archive.len() {
            let mut file = archive.by_index(index).map_err(broken)?;
            let mut path = file.name_raw().to_vec();
            // Some Windows programs write their own separator.
            if !path.contains(&b'/') {
                path.iter_mut().filter(|byte| **byte == b'\\').for_each(|byte| *byte = b'/');
            }
            // Info-ZIP gives what it has read from a pipe the mode of that pipe.
            let mode =
                file.unix_mode().map(|mode| if mode & libc::S_IFMT == libc::S_IFIFO { mode & 0o777 } else { mode });
            self.member(&path, mode, &mut file)?;
        }
        Ok(())
    }

    fn seven_zip(&mut self, data: &[u8]) -> Result<(), Error> {
        const HAS_UNIX_MODE: u32 = 0x8000;
        let password = sevenz_rust2::Password::empty();
        let archive =
            sevenz_rust2::ArchiveReader::new_with_memory_limit(Cursor::new(data), password, DECODER_KIB as usize);
        let mut outcome = Ok(());
        let visit = |entry: &sevenz_rust2::ArchiveEntry, content: &mut dyn Read| {
            let (path, attributes) = (entry.name.as_bytes(), entry.windows_attributes);
            let mode = (entry.has_windows_attributes && attributes & HAS_UNIX_MODE != 0).then_some(attributes >> 16);
            if outcome.is_ok() {
                outcome = if entry.is_directory { self.add(path, None) } else { self.member(path, mode, content) };
            }
            Ok(outcome.is_ok())
        };
        let read = archive.and_then(|mut archive| archive.for_each_entries(visit));
        outcome.and(read.map_err(broken))
    }

    fn member(&mut self, path: &[u8], unix_mode: Option<u32>, content: &mut dyn Read) -> Result<(), Error> {
        let unix_mode = unix_mode.unwrap_or(0);
        let mode = match unix_mode & libc::S_IFMT {
            kind if kind == libc::S_IFDIR || path.ends_with(b"/") => return self.add(path, None),
            libc::S_IFLNK => Mode::Link,
            0 | libc::S_IFREG => Mode::of_file(unix_mode & 0o111 != 0),
            _ => return Err(special(path)),
        };
        let data = self.content(path, content)?;
        let id = self.import.put(Kind::Blob, &data)?;
        self.add(path, Some((mode, id)))
    }

    fn content(&mut self, path: &[u8], content: &mut dyn Read) -> Result<Vec<u8>, Error> {
        let mut data = Vec::new();
        content.take(self.room.min(LARGEST_OBJECT) + 1).read_to_end(&mut data).map_err(broken)?;
        self.spend(data.len() as u64)?;
        if data.len() as u64 > LARGEST_OBJECT {
            return Err(broken(format!("{} is larger than {}", shown(path), Size(LARGEST_OBJECT))));
        }
        Ok(data)
    }

    fn spend(&mut self, bytes: u64) -> Result<(), Error> {
        self.room =
            self.room.checked_sub(bytes).ok_or_else(|| broken("it expands to more than the setting just.max_size"))?;
        Ok(())
    }

    fn add(&mut self, path: &[u8], object: Option<(Mode, Id)>) -> Result<(), Error> {
        self.members += 1;
        if self.members > MOST_MEMBERS {
            return Err(broken(format!("it has more than {MOST_MEMBERS} members")));
        }
        self.tree.add(path, object).map_err(broken)
    }
}

fn special(path: &[u8]) -> Error {
    Error::Invalid(format!("{} of the archive is neither a file, a folder nor a link", shown(path)))
}
