//! Copies a command's standard output or error from its pipe to a file, up to a limit.

use super::messages::Limit;
use crate::base::files::is_disk_full;
use std::fs::File;
use std::io::{self, PipeReader, Read, Write};

pub struct CapturedStream {
    /// `None` once the stream has ended, or has gone over a limit.
    pipe: Option<PipeReader>,
    path: &'static str,
    /// Most commands write nothing, so the file is made on demand.
    file: Option<File>,
    /// How many more bytes may be written.
    room: u64,
}

impl CapturedStream {
    pub fn new(pipe: PipeReader, path: &'static str, max_bytes: u64) -> Self {
        Self { pipe: Some(pipe), path, file: None, room: max_bytes }
    }

    /// The pipe, while it is still being read.
    pub fn pipe(&self) -> Option<&PipeReader> {
        self.pipe.as_ref()
    }

    /// Copies what is in the pipe now. Returns the limit that this went over, if any.
    pub fn read_available(&mut self) -> io::Result<Option<Limit>> {
        let Some(pipe) = &mut self.pipe else { return Ok(None) };
        let available = rustix::io::ioctl_fionread(&*pipe).unwrap_or(0);
        let mut buffer = vec![0; available.max(1) as usize];
        // An error counts as the end of the stream.
        let length = pipe.read(&mut buffer).unwrap_or(0);
        let kept = (length as u64).min(self.room) as usize;
        self.room -= kept as u64;

        let exceeded = match self.append(&buffer[..kept]) {
            Ok(()) if kept < length => Some(Limit::Log),
            Ok(()) => None,
            Err(error) if is_disk_full(&error) => Some(Limit::FreeSpace),
            Err(error) => return Err(error),
        };
        if length == 0 || exceeded.is_some() {
            self.pipe = None;
        }
        Ok(exceeded)
    }

    /// Copies what is left in the pipe after the command has ended. Returns the limit that this went over, if any.
    pub fn read_remainder(&mut self) -> io::Result<Option<Limit>> {
        if let Some(pipe) = &self.pipe {
            // An unconfined command may have passed its pipe to a process that is not ours to end, so we must not wait.
            rustix::io::ioctl_fionbio(pipe, true)?;
        }
        while self.pipe.is_some() {
            if let Some(limit) = self.read_available()? {
                return Ok(Some(limit));
            }
        }
        Ok(None)
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let file = match &mut self.file {
            Some(file) => file,
            None => self.file.insert(File::create(self.path)?),
        };
        file.write_all(bytes)
    }
}
