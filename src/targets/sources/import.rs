//! Adding objects to the git store: first to a folder aside, and once they are durable into place, children first.

use super::git_store::disk_size;
use super::{Generation, Sources, check_size, deeper};
use crate::base::disk;
use crate::base::files::{self, AtPath};
use crate::base::git::{self, Id, Kind};
use crate::targets::Error;
use flate2::{Compression, write::ZlibEncoder};
use hashbrown::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

/// More objects than this are made durable by syncing the whole file system.
const SYNCED_SINGLY: usize = 16;
/// The disk's free space is looked at after each this many bytes.
const ROOM_STEP: u64 = 8 << 20;

pub struct Import<'a, 's> {
    pub sources: &'a mut Sources<'s>,
    generation: Arc<Generation>,
    folder: PathBuf,
    staged: Vec<Id>,
    seen: HashSet<(Kind, Id)>,
    reserved: u64,
}

impl<'s> Sources<'s> {
    /// `fill` must add what is in a tree before the tree. It runs again if the youngest generation fills up.
    pub fn import<T>(&mut self, fill: impl Fn(&mut Import<'_, 's>) -> Result<T, Error>) -> Result<T, Error> {
        let store = &self.targets.git;
        let attempt = |sources: &mut Self| {
            let (generation, folder) = (sources.generations[0].clone(), store.staging_folder());
            fs::create_dir_all(&folder).at(&folder)?;
            let mut import =
                Import { sources, generation, folder, staged: Vec::new(), seen: HashSet::new(), reserved: 0 };
            let value = fill(&mut import)?;
            import.commit().map(|()| value)
        };
        match attempt(self) {
            Err(Error::StoreFull) if !self.generations[0].is_empty() => store.rotate(&self.generations[0])?,
            outcome => return outcome,
        }
        // The one that goes stays readable until this call is over.
        self.generations.splice(..0, store.generations()?.into_iter().take(1));
        attempt(self)
    }

    /// The tree with every file and link empty.
    pub fn structure(&mut self, tree: Id) -> Result<Id, Error> {
        self.import(|import| import.structure(tree, &mut HashMap::new(), 0))
    }
}

impl Import<'_, '_> {
    pub fn put(&mut self, kind: Kind, content: &[u8]) -> Result<Id, Error> {
        if self.sources.targets.stopping.is_cancelled() {
            return Err(Error::stopping());
        }
        check_size(content.len() as u64)?;
        let id = Id::of(kind, content);
        if self.seen.contains(&(kind, id)) || self.generation.has(id) {
            return Ok(id);
        }
        let mut object = ZlibEncoder::new(Vec::new(), Compression::fast());
        object.write_all(kind.header(content.len() as u64).as_bytes())?;
        object.write_all(content)?;
        let (object, path) = (object.finish()?, self.folder.join(id.to_string()));
        self.reserve(disk_size(object.len() as u64))?;
        fs::write(&path, object).at(&path)?;
        self.seen.insert((kind, id));
        self.staged.push(id);
        Ok(id)
    }

    pub fn put_tree(&mut self, entries: Vec<git::Entry>) -> Result<Id, Error> {
        self.put(Kind::Tree, &git::encode_tree(entries))
    }

    /// The last part of the disk is the event log's.
    fn reserve(&mut self, bytes: u64) -> Result<(), Error> {
        if self.reserved / ROOM_STEP != (self.reserved + bytes) / ROOM_STEP {
            let capacity = disk::capacity(&self.folder)?;
            if capacity.free < capacity.floor() / 2 + bytes {
                return Err(Error::Unavailable("the disk is nearly full".into()));
            }
        }
        self.generation.reserve(bytes)?;
        self.reserved += bytes;
        Ok(())
    }

    /// Adds an object from wherever it is, with all below it.
    pub fn copy(&mut self, kind: Kind, id: Id, depth: usize) -> Result<(), Error> {
        if self.seen.contains(&(kind, id)) || self.generation.holds(kind, id) {
            return Ok(());
        }
        if kind == Kind::Tree {
            for entry in self.sources.entries(id)? {
                self.copy(entry.mode.kind(), entry.id, deeper(depth)?)?;
            }
        }
        let content = self.sources.read(kind, id)?;
        let is_sound = self.put(kind, &content)? == id;
        is_sound.then_some(()).ok_or_else(|| Error::Failed(format!("the {} {id} is damaged", kind.name())))
    }

    fn structure(&mut self, tree: Id, known: &mut HashMap<Id, Id>, depth: usize) -> Result<Id, Error> {
        if let Some(structure) = known.get(&tree) {
            return Ok(*structure);
        }
        let mut entries = self.sources.entries(tree)?;
        for entry in &mut entries {
            entry.id = match entry.mode.kind() {
                Kind::Tree => self.structure(entry.id, known, deeper(depth)?)?,
                Kind::Blob => self.put(Kind::Blob, b"")?,
            };
        }
        let structure = self.put_tree(entries)?;
        known.insert(tree, structure);
        Ok(structure)
    }

    fn commit(mut self) -> Result<(), Error> {
        let staged = |id: &Id| self.folder.join(id.to_string());
        if self.staged.len() > SYNCED_SINGLY {
            rustix::fs::syncfs(File::open(&self.folder).at(&self.folder)?).at(&self.folder)?;
        } else {
            self.staged.iter().try_for_each(|id| File::open(staged(id))?.sync_data()).at(&self.folder)?;
        }
        self.reserved = 0;
        for id in &self.staged {
            let path = self.generation.path(*id);
            path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::rename(staged(id), &path)).at(&path)?;
        }
        Ok(())
    }
}

impl Drop for Import<'_, '_> {
    fn drop(&mut self) {
        self.generation.release(self.reserved);
        // What stays is removed at the next start.
        let _ = files::remove_tree(&self.folder);
    }
}
