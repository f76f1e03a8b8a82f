//! Archives as git trees, with the ids that just-mr gets from unpacking them.

use super::Sources;
use super::builder::TreeBuilder;
use super::compression::{MAX_DECODER_KIB, decompress};
use super::import::Import;
use super::objects::{GitObject, MAX_OBJECT_SIZE, quote_path};
use super::sparse::{self, SparseFile};
use crate::base::git::{Id, Kind, Mode};
use crate::base::size::{MIB, Size};
use crate::targets::Error;
use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use tar::EntryType;

/// The limit on what comes before one entry of a tar file, such as a long name. That is read into memory.
const MAX_HEADER_BYTES: u64 = 16 * MIB;
/// The limit on an archive's entries as they come, repeats and directories included.
const MAX_MEMBERS: usize = 2_000_000;
const SEVEN_ZIP_MAGIC: &[u8] = b"7z\xbc\xaf\x27\x1c";
const PERMISSION_BITS: u32 = 0o777;
const EXECUTE_BITS: u32 = 0o111;

#[derive(Clone, Copy)]
pub enum Format {
    /// A tar file, plain or compressed.
    Tar,
    /// A zip or 7z file.
    Zip,
}

impl Sources<'_> {
    /// Imports the files of the archive with the id `content`, and returns their tree.
    pub fn unpack(&mut self, content: Id, format: Format) -> Result<Id, Error> {
        let archive = self.read(Kind::Blob, content)?;
        let room = self.targets.options.max_size;
        let unpacked = self.import(|import| {
            let mut unpacker = Unpacker { import, tree: TreeBuilder::default(), room, members: 0 };
            match format {
                Format::Tar => unpacker.unpack_tar(&archive)?,
                Format::Zip if archive.starts_with(SEVEN_ZIP_MAGIC) => unpacker.unpack_seven_zip(&archive)?,
                Format::Zip => unpacker.unpack_zip(&archive)?,
            }
            unpacker.tree.finish(import)
        });
        match unpacked {
            Err(error @ Error::StoreFull) => Err(unpack_error(error)),
            other => other,
        }
    }
}

fn unpack_error(cause: impl ToString) -> Error {
    Error::Unpack(cause.to_string())
}

fn special_file_error(path: &[u8]) -> Error {
    Error::Invalid(format!("{} of the archive is neither a file, a folder nor a link", quote_path(path)))
}

/// A reader that fails once it has given more bytes than `allowance` holds. The allowance can be changed from outside
/// while the tar crate owns the reader.
struct HeaderLimiter<'a, R> {
    reader: R,
    allowance: &'a Cell<u64>,
}

impl<R: Read> Read for HeaderLimiter<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.reader.read(buffer)?;
        let Some(left) = self.allowance.get().checked_sub(length as u64) else {
            return Err(io::Error::other(format!("an entry has more than {} of headers", Size(MAX_HEADER_BYTES))));
        };
        self.allowance.set(left);
        Ok(length)
    }
}

struct Unpacker<'i, 'a, 's> {
    import: &'i mut Import<'a, 's>,
    tree: TreeBuilder,
    /// How many more bytes the archive may expand to.
    room: u64,
    /// How many entries there have been so far.
    members: usize,
}

impl Unpacker<'_, '_, '_> {
    fn unpack_tar(&mut self, data: &[u8]) -> Result<(), Error> {
        let mut plain = BufReader::new(decompress(data).map_err(unpack_error)?);
        if plain.fill_buf().map_err(unpack_error)?.is_empty() {
            return Err(unpack_error("it is empty"));
        }
        let allowance = Cell::new(MAX_HEADER_BYTES);
        let mut archive = tar::Archive::new(HeaderLimiter { reader: plain, allowance: &allowance });
        for entry in archive.entries().map_err(unpack_error)? {
            let mut entry = entry.map_err(unpack_error)?;
            self.spend(MAX_HEADER_BYTES - allowance.get())?;
            // The entry's content has limits of its own.
            allowance.set(u64::MAX);
            self.add_tar_entry(&mut entry)?;
            allowance.set(MAX_HEADER_BYTES);
        }
        Ok(())
    }

    fn add_tar_entry(&mut self, entry: &mut tar::Entry<'_, impl Read>) -> Result<(), Error> {
        let path = entry.path_bytes().into_owned();
        let link_target = entry.link_name_bytes().unwrap_or_default().into_owned();
        match entry.header().entry_type() {
            EntryType::XGlobalHeader => self.spend(entry.size()),
            // GNU tar's label of the volume.
            other if other.as_byte() == b'V' => Ok(()),
            EntryType::Directory => self.add_directory(&path),
            EntryType::Symlink => self.add_member(&path, Some(libc::S_IFLNK), &mut &link_target[..]),
            EntryType::Link => match self.tree.get(&link_target) {
                Some(object) => self.add_object(&path, object),
                None => Err(unpack_error(format!("the hard link {} has no target before it", quote_path(&path)))),
            },
            EntryType::Char | EntryType::Block | EntryType::Fifo => Err(special_file_error(&path)),
            _ => match sparse::recognise(entry)? {
                Some(file) => self.add_sparse_file(&file, entry),
                None => self.add_tar_file(&path, entry),
            },
        }
    }

    fn add_tar_file(&mut self, path: &[u8], entry: &mut tar::Entry<'_, impl Read>) -> Result<(), Error> {
        let permissions = entry.header().mode().map_err(unpack_error)? & PERMISSION_BITS;
        let declared_size = entry.size();
        let room_before = self.room;
        self.add_member(path, Some(permissions), entry)?;
        let read_size = room_before - self.room;
        // A name that ends in a slash is a directory's, whose content is not read.
        if read_size < declared_size && !path.ends_with(b"/") {
            return Err(unpack_error(format!("it ends inside {}", quote_path(path))));
        }
        Ok(())
    }

    fn add_sparse_file(&mut self, file: &SparseFile, entry: &mut tar::Entry<'_, impl Read>) -> Result<(), Error> {
        let unfit = |why: &str| unpack_error(format!("the sparse file {} {why}", quote_path(&file.path)));
        if file.size.max(entry.size()) > self.room.min(MAX_OBJECT_SIZE) {
            return Err(unfit("is too large"));
        }
        let stored = self.read_content(&file.path, entry)?;
        // The holes count too.
        self.spend(file.size.saturating_sub(stored.len() as u64))?;
        let content = sparse::fill_holes(&stored, file.size as usize).ok_or_else(|| unfit("has a wrong map"))?;
        let id = self.import.put(Kind::Blob, &content)?;
        let is_executable = entry.header().mode().map_err(unpack_error)? & EXECUTE_BITS != 0;
        self.add_object(&file.path, GitObject { mode: Mode::of_file(is_executable), id })
    }

    fn unpack_zip(&mut self, data: &[u8]) -> Result<(), Error> {
        let mut archive = zip::ZipArchive::new(Cursor::new(data)).map_err(unpack_error)?;
        for index in 0..archive.len() {
            let mut file = archive.by_index(index).map_err(unpack_error)?;
            let mut path = file.name_raw().to_vec();
            // Some Windows programs write their own separator.
            if !path.contains(&b'/') {
                for byte in &mut path {
                    if *byte == b'\\' {
                        *byte = b'/';
                    }
                }
            }
            let unix_mode = match file.unix_mode() {
                // Info-ZIP gives what it has read from a pipe the mode of that pipe.
                Some(mode) if mode & libc::S_IFMT == libc::S_IFIFO => Some(mode & PERMISSION_BITS),
                other => other,
            };
            self.add_member(&path, unix_mode, &mut file)?;
        }
        Ok(())
    }

    fn unpack_seven_zip(&mut self, data: &[u8]) -> Result<(), Error> {
        let password = sevenz_rust2::Password::empty();
        let mut archive =
            sevenz_rust2::ArchiveReader::new_with_memory_limit(Cursor::new(data), password, MAX_DECODER_KIB as usize)
                .map_err(unpack_error)?;
        // The reader's callback cannot return our error, only whether to go on.
        let mut added = Ok(());
        let read = archive.for_each_entries(|entry, content| {
            if added.is_ok() {
                added = self.add_seven_zip_entry(entry, content);
            }
            Ok(added.is_ok())
        });
        added?;
        read.map_err(unpack_error)
    }

    fn add_seven_zip_entry(&mut self, entry: &sevenz_rust2::ArchiveEntry, content: &mut dyn Read) -> Result<(), Error> {
        /// With this attribute, the upper half of the attributes is a Unix mode.
        const HAS_UNIX_MODE: u32 = 0x8000;
        let path = entry.name.as_bytes();
        if entry.is_directory {
            return self.add_directory(path);
        }
        let has_unix_mode = entry.has_windows_attributes && entry.windows_attributes & HAS_UNIX_MODE != 0;
        let unix_mode = has_unix_mode.then_some(entry.windows_attributes >> 16);
        self.add_member(path, unix_mode, content)
    }

    /// Adds a file, a link or a directory, as `unix_mode` says. A link's content is its target.
    fn add_member(&mut self, path: &[u8], unix_mode: Option<u32>, content: &mut dyn Read) -> Result<(), Error> {
        let unix_mode = unix_mode.unwrap_or(0);
        let file_type = unix_mode & libc::S_IFMT;
        if file_type == libc::S_IFDIR || path.ends_with(b"/") {
            return self.add_directory(path);
        }
        let mode = match file_type {
            libc::S_IFLNK => Mode::Link,
            0 | libc::S_IFREG => Mode::of_file(unix_mode & EXECUTE_BITS != 0),
            _ => return Err(special_file_error(path)),
        };
        let data = self.read_content(path, content)?;
        let id = self.import.put(Kind::Blob, &data)?;
        self.add_object(path, GitObject { mode, id })
    }

    fn read_content(&mut self, path: &[u8], content: &mut dyn Read) -> Result<Vec<u8>, Error> {
        let mut data = Vec::new();
        // One byte more shows that a limit is passed.
        content.take(self.room.min(MAX_OBJECT_SIZE) + 1).read_to_end(&mut data).map_err(unpack_error)?;
        self.spend(data.len() as u64)?;
        if data.len() as u64 > MAX_OBJECT_SIZE {
            return Err(unpack_error(format!("{} is larger than {}", quote_path(path), Size(MAX_OBJECT_SIZE))));
        }
        Ok(data)
    }

    /// Counts `bytes` against what the archive may expand to.
    fn spend(&mut self, bytes: u64) -> Result<(), Error> {
        if bytes > self.room {
            return Err(unpack_error("it expands to more than the setting just.max_size"));
        }
        self.room -= bytes;
        Ok(())
    }

    fn add_directory(&mut self, path: &[u8]) -> Result<(), Error> {
        self.count_member()?;
        self.tree.add_directory(path).map_err(unpack_error)
    }

    fn add_object(&mut self, path: &[u8], object: GitObject) -> Result<(), Error> {
        self.count_member()?;
        self.tree.add_object(path, object).map_err(unpack_error)
    }

    fn count_member(&mut self) -> Result<(), Error> {
        self.members += 1;
        if self.members > MAX_MEMBERS {
            return Err(unpack_error(format!("it has more than {MAX_MEMBERS} members")));
        }
        Ok(())
    }
}
