//! To open, sled reads all that it has written since the last start, which can be many gigabytes. Where that comes from the
//! disk it would push the blobs out of the page cache, and in a virtual machine filling new pages takes four times as long
//! as reusing a few.

use crate::base::background::{Notifier, Task};
use crate::base::size::MIB;
use rustix::fs::{Advice, fadvise};
use rustix::io::{Errno, ReadWriteFlags, preadv2};
use std::fs::File;
use std::io::IoSliceMut;
use std::path::Path;
use std::time::Duration;

/// A file up to this size does no harm in the page cache.
const MAX_CACHED_SIZE: u64 = 256 * MIB;
const PERIOD: Duration = Duration::from_millis(50);
const SAMPLES: u64 = 32;

/// Keeps a large file out of the page cache while the task lives, unless most of it is there already.
pub fn keep_uncached(path: &Path) -> Option<Task> {
    let file = File::open(path).ok()?;
    let length = file.metadata().ok()?.len();
    if length <= MAX_CACHED_SIZE || is_mostly_cached(&file, length) {
        return None;
    }
    Task::spawn("log-open", PERIOD, Notifier::default(), move || fadvise(&file, 0, None, Advice::DontNeed)).ok()
}

/// Whether most samples of the file are in the page cache. Where the file system cannot tell, they count as cached.
fn is_mostly_cached(file: &File, length: u64) -> bool {
    let read = |offset| preadv2(file, &mut [IoSliceMut::new(&mut [0])], offset, ReadWriteFlags::NOWAIT);
    let absent = (0..SAMPLES).filter(|sample| read(length / SAMPLES * sample) == Err(Errno::AGAIN)).count() as u64;
    absent < SAMPLES / 2
}
