//! Our own git objects, loose, in two generations of up to half the size limit each. A tree in a generation has all
//! below it there too. What is used is copied to the younger, and when that is full the older goes.

use super::{check_size, write_git_folder};
use crate::base::files::{self, AtPath};
use crate::base::git::{self, Id, Kind};
use crate::targets::Error;
use bytes::Bytes;
use hashbrown::HashSet;
use parking_lot::Mutex;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

const STAGING: &str = "staging";

pub struct GitStore {
    folder: PathBuf,
    max_size: u64,
    /// The youngest first. Empty until it is first needed.
    generations: Mutex<Vec<Arc<Generation>>>,
}

pub struct Generation {
    /// Laid out like the `objects` of a repository.
    pub folder: PathBuf,
    number: u64,
    size: AtomicU64,
    max_size: u64,
    is_retired: AtomicBool,
}

/// What a file of this length takes on disk.
pub fn disk_size(length: u64) -> u64 {
    length.next_multiple_of(4096)
}

fn children(folder: &Path) -> io::Result<Vec<fs::DirEntry>> {
    fs::read_dir(folder).and_then(Iterator::collect).at(folder)
}

fn damaged(object: &Path) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{} is damaged or missing", object.display()))
}

/// The kind and the content of a loose object.
fn inflate(file: File) -> Option<(Kind, impl Read)> {
    let (mut object, mut header) = (BufReader::with_capacity(32, flate2::read::ZlibDecoder::new(file)), Vec::new());
    object.by_ref().take(32).read_until(0, &mut header).ok()?;
    let (name, size) = str::from_utf8(&header).ok()?.strip_suffix('\0')?.split_once(' ')?;
    let kind = [Kind::Blob, Kind::Tree].into_iter().find(|kind| kind.name() == name)?;
    Some((kind, object.take(size.parse().ok().filter(|&size| check_size(size).is_ok())?)))
}

impl GitStore {
    pub fn new(folder: PathBuf, max_size: u64) -> Self {
        Self { folder, max_size, generations: Mutex::default() }
    }

    /// A repository with no objects.
    pub fn bare_folder(&self) -> PathBuf {
        self.folder.join("empty.git")
    }

    pub fn staging_folder(&self) -> PathBuf {
        self.folder.join(STAGING).join(uuid::Uuid::new_v4().to_string())
    }

    /// There is at least one.
    pub fn generations(&self) -> io::Result<Vec<Arc<Generation>>> {
        let mut generations = self.generations.lock();
        if generations.is_empty() {
            *generations = self.load()?;
        }
        Ok(generations.clone())
    }

    fn load(&self) -> io::Result<Vec<Arc<Generation>>> {
        files::remove_tree(&self.folder.join(STAGING))?;
        write_git_folder(&self.bare_folder(), &[])?;
        let names = children(&self.folder)?.into_iter().map(|entry| entry.file_name());
        let mut numbers: Vec<u64> = names.filter_map(|name| name.to_str()?.parse().ok()).collect();
        numbers.sort_unstable_by(|a, b| b.cmp(a));
        numbers.extend(numbers.is_empty().then_some(0));
        let mut generations = numbers.into_iter().map(|number| self.open(number)).collect::<io::Result<Vec<_>>>()?;
        // Too large is one from before the limit was lowered.
        let unwanted = generations.iter().position(|it| it.size.load(Relaxed) > it.max_size).unwrap_or(2);
        let next = generations[0].number + 1;
        generations.drain(unwanted.min(generations.len()).min(2)..).for_each(|it| it.is_retired.store(true, Relaxed));
        if generations.is_empty() { Ok(vec![self.open(next)?]) } else { Ok(generations) }
    }

    fn open(&self, number: u64) -> io::Result<Arc<Generation>> {
        let (folder, mut size) = (self.folder.join(number.to_string()), 0);
        fs::create_dir_all(&folder).at(&folder)?;
        for group in children(&folder)? {
            for object in children(&group.path())? {
                size += disk_size(object.metadata().at(&object.path())?.len());
            }
        }
        let max_size = self.max_size / 2;
        Ok(Arc::new(Generation { folder, number, size: size.into(), max_size, is_retired: false.into() }))
    }

    /// Starts a new generation, unless someone has since `full` was the youngest.
    pub fn rotate(&self, full: &Arc<Generation>) -> io::Result<()> {
        self.replace(|generations| Arc::ptr_eq(&generations[0], full).then(|| vec![full.clone()]))
    }

    /// Damage may be anywhere below a tree, so the whole generation goes.
    pub fn after_failure(&self, generation: &Arc<Generation>, error: io::Error) -> Error {
        if error.kind() != io::ErrorKind::InvalidData {
            return error.into();
        }
        tracing::warn!(%error, "dropping a damaged generation of the git store");
        let is_it = |other: &Arc<_>| Arc::ptr_eq(other, generation);
        let rest =
            |all: &[Arc<_>]| all.iter().any(is_it).then(|| all.iter().filter(|it| !is_it(it)).cloned().collect());
        self.replace(rest).err().unwrap_or(error).into()
    }

    /// Puts a new generation in front of those that `keep` gives, if it gives any answer.
    fn replace(&self, keep: impl FnOnce(&[Arc<Generation>]) -> Option<Vec<Arc<Generation>>>) -> io::Result<()> {
        let mut generations = self.generations.lock();
        let Some(mut kept) = keep(&generations) else { return Ok(()) };
        kept.insert(0, self.open(generations[0].number + 1)?);
        let old = std::mem::replace(&mut *generations, kept);
        for it in &old {
            it.is_retired.store(generations.iter().all(|kept| kept.number != it.number), Relaxed);
        }
        drop(generations);
        Ok(())
    }
}

impl Generation {
    pub fn path(&self, id: Id) -> PathBuf {
        let digits = id.to_string();
        self.folder.join(&digits[..2]).join(&digits[2..])
    }

    pub fn has(&self, id: Id) -> bool {
        self.path(id).exists()
    }

    /// [`Self::has`] for an id that may be that of another kind of object.
    pub fn holds(&self, kind: Kind, id: Id) -> bool {
        File::open(self.path(id)).ok().and_then(inflate).is_some_and(|(found, _)| found == kind)
    }

    pub fn read(&self, kind: Kind, id: Id) -> io::Result<Option<Bytes>> {
        let path = self.path(id);
        let file = match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file.at(&path)?,
        };
        let read = || {
            let ((found, mut object), mut content) = (inflate(file)?, Vec::new());
            object.read_to_end(&mut content).ok()?;
            (Id::of(found, &content) == id).then(|| (found == kind).then(|| content.into()))
        };
        read().ok_or_else(|| damaged(&path))
    }

    /// Reads a tree that is here, and all below it.
    pub fn verify(&self, tree: Id) -> io::Result<()> {
        let (mut waiting, mut seen) = (vec![(Kind::Tree, tree)], HashSet::new());
        while let Some((kind, id)) = waiting.pop() {
            let content = self.read(kind, id)?.ok_or_else(|| damaged(&self.path(id)))?;
            if kind == Kind::Tree {
                let entries = git::decode_tree(&content).unwrap_or_default().into_iter();
                waiting.extend(entries.map(|entry| (entry.mode.kind(), entry.id)).filter(|it| seen.insert(*it)));
            }
        }
        Ok(())
    }

    pub fn reserve(&self, bytes: u64) -> Result<(), Error> {
        let fits = |size: u64| Some(size + bytes).filter(|&size| size <= self.max_size);
        self.size.fetch_update(Relaxed, Relaxed, fits).map(drop).map_err(|_| Error::StoreFull)
    }

    pub fn release(&self, bytes: u64) {
        self.size.fetch_sub(bytes, Relaxed);
    }

    pub fn is_empty(&self) -> bool {
        self.size.load(Relaxed) == 0
    }
}

impl Drop for Generation {
    fn drop(&mut self) {
        if !*self.is_retired.get_mut() {
            return;
        }
        // Half a generation must never pass for a whole one.
        let doomed = self.folder.with_file_name(STAGING).join(self.number.to_string());
        let removed = fs::create_dir_all(&doomed)
            .and_then(|()| fs::rename(&self.folder, &doomed))
            .and_then(|()| files::remove_tree(&doomed));
        if let Err(error) = removed {
            tracing::warn!(%error, "cannot remove a generation of the git store");
        }
    }
}
