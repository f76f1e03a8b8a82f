//! Our own git objects, loose, in two generations of up to half the size limit each. A tree in a generation has all
//! below it there too. What is used is copied to the younger, and when that is full the older goes.

use super::objects::check_size;
use super::repositories::write_git_directory;
use crate::base::files::{self, AtPath};
use crate::base::git::{self, Id, Kind};
use crate::targets::Error;
use bytes::Bytes;
use hashbrown::HashSet;
use parking_lot::{Mutex, MutexGuard};
use std::cmp::Reverse;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// The directory for imports under way and generations that are being removed. It is emptied at each start.
const STAGING: &str = "staging";
const MAX_GENERATIONS: usize = 2;
/// The limit on the "KIND SIZE\0" that a loose object begins with.
const MAX_HEADER_BYTES: usize = 32;

pub struct GitStore {
    directory: PathBuf,
    max_size: u64,
    /// The generations, the youngest first. The list is empty until it is first needed.
    generations: Mutex<Vec<Arc<Generation>>>,
}

pub struct Generation {
    /// This directory is laid out like the `objects` of a repository.
    pub directory: PathBuf,
    /// The name of the directory. A younger generation has a higher number.
    number: u64,
    /// What the objects take on disk, with the room that imports have reserved.
    size: AtomicU64,
    max_size: u64,
    /// Whether the generation is to be removed when its last holder drops it.
    is_retired: AtomicBool,
}

/// What a file of this length takes on disk.
pub fn disk_size(length: u64) -> u64 {
    length.next_multiple_of(4096)
}

fn children(directory: &Path) -> io::Result<Vec<fs::DirEntry>> {
    fs::read_dir(directory).and_then(Iterator::collect).at(directory)
}

fn damaged(object: &Path) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{} is damaged or missing", object.display()))
}

/// A loose object whose header has been read.
struct LooseObject<R> {
    kind: Kind,
    content: R,
}

/// Reads the header of a loose object. `None` if it is damaged.
fn inflate(file: File) -> Option<LooseObject<impl Read>> {
    let mut reader = BufReader::with_capacity(MAX_HEADER_BYTES, flate2::read::ZlibDecoder::new(file));
    let mut header = Vec::new();
    reader.by_ref().take(MAX_HEADER_BYTES as u64).read_until(0, &mut header).ok()?;
    let header = str::from_utf8(&header).ok()?.strip_suffix('\0')?;
    let (kind_name, size) = header.split_once(' ')?;
    let kind = [Kind::Blob, Kind::Tree].into_iter().find(|kind| kind.name() == kind_name)?;
    let size = size.parse().ok()?;
    check_size(size).ok()?;
    Some(LooseObject { kind, content: reader.take(size) })
}

impl GitStore {
    pub fn new(directory: PathBuf, max_size: u64) -> Self {
        Self { directory, max_size, generations: Mutex::default() }
    }

    /// The path of a bare repository that has no objects.
    pub fn empty_repository(&self) -> PathBuf {
        self.directory.join("empty.git")
    }

    /// A new path, at which an import can gather its objects.
    pub fn new_staging_path(&self) -> PathBuf {
        self.directory.join(STAGING).join(uuid::Uuid::new_v4().to_string())
    }

    /// The generations, the youngest first. There is at least one.
    pub fn generations(&self) -> io::Result<Vec<Arc<Generation>>> {
        let mut generations = self.generations.lock();
        if generations.is_empty() {
            *generations = self.load()?;
        }
        Ok(generations.clone())
    }

    fn load(&self) -> io::Result<Vec<Arc<Generation>>> {
        files::remove_tree(&self.directory.join(STAGING))?;
        write_git_directory(&self.empty_repository(), &[])?;

        let mut numbers: Vec<u64> = Vec::new();
        for entry in children(&self.directory)? {
            if let Some(number) = entry.file_name().to_str().and_then(|name| name.parse().ok()) {
                numbers.push(number);
            }
        }
        if numbers.is_empty() {
            numbers.push(0);
        }
        numbers.sort_unstable_by_key(|&number| Reverse(number));
        let next_number = numbers[0] + 1;

        let mut generations = Vec::new();
        for number in numbers {
            generations.push(self.open(number)?);
        }
        // A generation that is too large is from before the limit was lowered. It goes, with all older ones.
        let fitting = generations.iter().take_while(|generation| generation.size.load(Relaxed) <= generation.max_size);
        let kept = fitting.count().min(MAX_GENERATIONS);
        for generation in generations.drain(kept..) {
            generation.is_retired.store(true, Relaxed);
        }
        if generations.is_empty() {
            generations.push(self.open(next_number)?);
        }
        Ok(generations)
    }

    /// Opens or creates a generation, and measures it.
    fn open(&self, number: u64) -> io::Result<Arc<Generation>> {
        let directory = self.directory.join(number.to_string());
        fs::create_dir_all(&directory).at(&directory)?;
        let mut size = 0;
        for group in children(&directory)? {
            for object in children(&group.path())? {
                size += disk_size(object.metadata().at(&object.path())?.len());
            }
        }
        Ok(Arc::new(Generation {
            directory,
            number,
            size: AtomicU64::new(size),
            max_size: self.max_size / MAX_GENERATIONS as u64,
            is_retired: AtomicBool::new(false),
        }))
    }

    /// Starts a new generation, unless someone has done so since `full` was the youngest.
    pub fn rotate(&self, full: &Arc<Generation>) -> io::Result<()> {
        let generations = self.generations.lock();
        if !Arc::ptr_eq(&generations[0], full) {
            return Ok(());
        }
        self.start_generation(generations, vec![full.clone()])
    }

    /// Takes an error from reading `generation`, and returns the error to report. Damage may be anywhere below a tree, so
    /// on damage the whole generation goes.
    pub fn handle_failure(&self, generation: &Arc<Generation>, error: io::Error) -> Error {
        if error.kind() != io::ErrorKind::InvalidData {
            return error.into();
        }
        tracing::warn!(%error, "dropping a damaged generation of the git store");
        match self.discard(generation) {
            Ok(()) => error.into(),
            Err(discard_error) => discard_error.into(),
        }
    }

    /// Replaces a generation with a new one, unless it has gone already.
    fn discard(&self, damaged: &Arc<Generation>) -> io::Result<()> {
        let generations = self.generations.lock();
        let others: Vec<_> = generations.iter().filter(|other| !Arc::ptr_eq(other, damaged)).cloned().collect();
        if others.len() == generations.len() {
            return Ok(());
        }
        self.start_generation(generations, others)
    }

    /// Puts a new generation in front of those that are `kept`, and retires the rest.
    fn start_generation(
        &self,
        mut generations: MutexGuard<'_, Vec<Arc<Generation>>>,
        mut kept: Vec<Arc<Generation>>,
    ) -> io::Result<()> {
        kept.insert(0, self.open(generations[0].number + 1)?);
        let previous = std::mem::replace(&mut *generations, kept);
        for generation in &previous {
            let is_kept = generations.iter().any(|kept| kept.number == generation.number);
            generation.is_retired.store(!is_kept, Relaxed);
        }
        // Dropping a retired generation removes its files, which must not happen under the lock.
        drop(generations);
        drop(previous);
        Ok(())
    }
}

impl Generation {
    pub fn object_path(&self, id: Id) -> PathBuf {
        let digits = id.to_string();
        self.directory.join(&digits[..2]).join(&digits[2..])
    }

    /// Whether there is an object of any kind with this id.
    pub fn has(&self, id: Id) -> bool {
        self.object_path(id).exists()
    }

    /// Whether there is an object of this kind with this id. A client may give the id of a blob for a tree.
    pub fn holds(&self, kind: Kind, id: Id) -> bool {
        let Ok(file) = File::open(self.object_path(id)) else { return false };
        inflate(file).is_some_and(|object| object.kind == kind)
    }

    /// The content of an object, checked against its id. `None` unless there is one of this kind.
    pub fn read(&self, kind: Kind, id: Id) -> io::Result<Option<Bytes>> {
        let path = self.object_path(id);
        let file = match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file.at(&path)?,
        };
        let mut object = inflate(file).ok_or_else(|| damaged(&path))?;
        let mut content = Vec::new();
        if object.content.read_to_end(&mut content).is_err() || Id::of(object.kind, &content) != id {
            return Err(damaged(&path));
        }
        if object.kind != kind {
            return Ok(None);
        }
        Ok(Some(content.into()))
    }

    /// Reads a tree of this generation and all below it, and fails if any of that is damaged or missing.
    pub fn verify(&self, tree: Id) -> io::Result<()> {
        let mut unvisited = vec![(Kind::Tree, tree)];
        let mut seen = HashSet::new();
        while let Some((kind, id)) = unvisited.pop() {
            let content = self.read(kind, id)?.ok_or_else(|| damaged(&self.object_path(id)))?;
            if kind != Kind::Tree {
                continue;
            }
            for entry in git::decode_tree(&content).unwrap_or_default() {
                let child = (entry.mode.kind(), entry.id);
                if seen.insert(child) {
                    unvisited.push(child);
                }
            }
        }
        Ok(())
    }

    /// Counts `bytes` against the generation's size, if they fit.
    pub fn reserve(&self, bytes: u64) -> Result<(), Error> {
        let grow = |size: u64| (size + bytes <= self.max_size).then_some(size + bytes);
        match self.size.fetch_update(Relaxed, Relaxed, grow) {
            Ok(_) => Ok(()),
            Err(_) => Err(Error::StoreFull),
        }
    }

    /// Gives back bytes that were reserved and not used.
    pub fn release(&self, bytes: u64) {
        self.size.fetch_sub(bytes, Relaxed);
    }

    pub fn is_empty(&self) -> bool {
        self.size.load(Relaxed) == 0
    }

    fn remove(&self) -> io::Result<()> {
        // Half a generation must never pass for a whole one, so it is moved away first.
        let moved = self.directory.with_file_name(STAGING).join(self.number.to_string());
        fs::create_dir_all(&moved)?;
        fs::rename(&self.directory, &moved)?;
        files::remove_tree(&moved)
    }
}

impl Drop for Generation {
    fn drop(&mut self) {
        if *self.is_retired.get_mut()
            && let Err(error) = self.remove()
        {
            tracing::warn!(%error, "cannot remove a generation of the git store");
        }
    }
}
