//! Makes each of sled's writes durable before sled relies on it.
//!
//! sled follows a write with `sync_file_range`, then reuses the space of the pages that it replaced. That call saves
//! neither a file's new length nor the drive's cache, so a power cut can take the new pages and keep the overwriting of
//! the old ones. A sync of ours after each group comes too late for that. The linker prefers this definition to the C
//! library's, and nothing else in the program uses the call.

use std::ffi::{c_int, c_uint};

#[allow(unsafe_code)]
// SAFETY: the signature is the C library's, and this does all that the original promises.
#[unsafe(no_mangle)]
extern "C" fn sync_file_range(file: c_int, _offset: i64, _length: i64, _flags: c_uint) -> c_int {
    #[cfg(test)]
    tests::SYNCED.lock().extend(std::fs::read_link(format!("/proc/self/fd/{file}")));
    // SAFETY: it touches no memory, and fails on a bad descriptor.
    unsafe { libc::fdatasync(file) }
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;
    use std::path::PathBuf;

    pub static SYNCED: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

    #[test]
    fn sleds_own_flush_reaches_fdatasync() {
        let folder = tempfile::tempdir().unwrap();
        let database = sled::open(folder.path()).unwrap();
        database.insert("key", "value").unwrap();
        database.flush().unwrap();
        assert!(SYNCED.lock().contains(&folder.path().canonicalize().unwrap().join("db")));
    }
}
