//! The store's contact with the disk, behind a trait where tests inject faults.

use crate::base::disk::{self, Capacity};
use rustix::io::{Errno, ReadWriteFlags};
use std::fs::{self, File};
use std::io::{self, IoSlice, IoSliceMut};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// Linux's IOV_MAX.
const MAX_SLICES_PER_CALL: usize = 1024;
/// Larger writes make Linux fill the page cache from its largest free blocks. A virtual machine has often given those
/// back to its host, and then the same bytes cost four times the CPU. Elsewhere the extra calls cost next to nothing.
const MAX_BYTES_PER_CALL: u64 = 64 << 10;

/// The calls to the disk that a test can make fail.
pub trait Disk: Send + Sync {
    fn capacity(&self, directory: &Path) -> io::Result<Capacity>;
    /// Writes all of `slices` at `offset`.
    fn write(&self, file: &File, slices: &mut [IoSlice<'_>], offset: u64) -> io::Result<()>;
    fn sync(&self, file: &File) -> io::Result<()>;
}

/// The disk as the system gives it.
pub struct RealDisk;

impl Disk for RealDisk {
    fn capacity(&self, directory: &Path) -> io::Result<Capacity> {
        disk::capacity(directory)
    }

    fn write(&self, file: &File, mut slices: &mut [IoSlice<'_>], mut offset: u64) -> io::Result<()> {
        // This passes over empty slices at the front.
        IoSlice::advance_slices(&mut slices, 0);
        while !slices.is_empty() {
            match rustix::io::pwritev(file, &first_call(slices, offset), offset) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    IoSlice::advance_slices(&mut slices, written);
                    offset += written as u64;
                }
                Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        file.sync_data()
    }
}

/// The front of `slices` that one system call writes at `offset`: up to the next multiple of [`MAX_BYTES_PER_CALL`].
fn first_call<'a>(slices: &'a [IoSlice<'_>], offset: u64) -> Vec<IoSlice<'a>> {
    let mut room = (MAX_BYTES_PER_CALL - offset % MAX_BYTES_PER_CALL) as usize;
    let mut fitting = Vec::new();
    for slice in slices.iter().take(MAX_SLICES_PER_CALL) {
        if room == 0 {
            break;
        }
        let length = slice.len().min(room);
        fitting.push(IoSlice::new(&slice[..length]));
        room -= length;
    }
    fitting
}

/// Whether a call may wait for the disk. Calls first try without, on the thread that they arrived on. Any error of
/// such a try means only "try again where waiting is allowed".
#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    No,
    Yes,
}

/// Reads exactly `length` bytes at `offset`.
pub fn read(file: &File, offset: u64, length: usize, wait: Wait) -> io::Result<Vec<u8>> {
    let mut data = vec![0; length];
    if wait == Wait::No {
        match rustix::io::preadv2(file, &mut [IoSliceMut::new(&mut data)], offset, ReadWriteFlags::NOWAIT) {
            Ok(count) if count == length => return Ok(data),
            // tmpfs, for one, cannot say whether it would wait. A thread switch for each read would cost more.
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => {}
            _ => return Err(io::ErrorKind::WouldBlock.into()),
        }
    }
    file.read_exact_at(&mut data, offset)?;
    Ok(data)
}

/// The paths of all that is in a directory.
pub fn list(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(directory)? {
        paths.push(entry?.path());
    }
    Ok(paths)
}

/// The length of a file, or 0 if that cannot be found out.
pub fn file_length(path: &Path) -> u64 {
    path.metadata().map_or(0, |metadata| metadata.len())
}

/// Whether a failed read means that the data is gone, rather than that the process lacks some resource.
pub fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
    matches!(error.kind(), InvalidData | NotFound | UnexpectedEof)
        || matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::BADMSG | Errno::UCLEAN))
}
