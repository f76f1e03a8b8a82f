//! The store's contact with the disk, behind a trait where tests inject faults.

use crate::base::disk::{self, Capacity};
use rustix::io::{Errno, ReadWriteFlags};
use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::unix::fs::FileExt;
use std::path::Path;

/// Linux's IOV_MAX.
const SLICES_PER_CALL: usize = 1024;
/// Larger writes make Linux fill the page cache from its largest free blocks. A virtual machine has often given those
/// back to its host, and then the same bytes cost four times the CPU. Elsewhere the extra calls cost next to nothing.
const BYTES_PER_CALL: u64 = 64 << 10;

pub trait Disk: Send + Sync {
    fn capacity(&self, folder: &Path) -> io::Result<Capacity>;
    /// Writes all of `slices` at `offset`.
    fn write(&self, file: &File, slices: &mut [IoSlice<'_>], offset: u64) -> io::Result<()>;
    fn sync(&self, file: &File) -> io::Result<()>;
}

pub struct RealDisk;

impl Disk for RealDisk {
    fn capacity(&self, folder: &Path) -> io::Result<Capacity> {
        disk::capacity(folder)
    }

    fn write(&self, file: &File, mut slices: &mut [IoSlice<'_>], mut offset: u64) -> io::Result<()> {
        IoSlice::advance_slices(&mut slices, 0);
        while !slices.is_empty() {
            let mut room = (BYTES_PER_CALL - offset % BYTES_PER_CALL) as usize;
            let fitting = slices.iter().take(SLICES_PER_CALL).map_while(|slice| {
                let length = (room > 0).then_some(slice.len().min(room))?;
                room -= length;
                Some(IoSlice::new(&slice[..length]))
            });
            match rustix::io::pwritev(file, &fitting.collect::<Vec<_>>(), offset) {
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

/// Whether a call may wait for the disk. Calls first try without, on the thread that they arrived on. Any error of
/// such a try means only "try again where waiting is allowed".
#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    No,
    Yes,
}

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

/// Whether a failed read means that the data is gone, rather than that the process lacks some resource.
pub fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
    matches!(error.kind(), InvalidData | NotFound | UnexpectedEof)
        || matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::BADMSG | Errno::UCLEAN))
}
