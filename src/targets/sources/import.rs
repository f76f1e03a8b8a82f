//! Adds objects to the git store: first to a staging directory, and once they are durable into place, children first.

use super::Sources;
use super::git_store::{Generation, disk_size};
use super::objects::{check_size, child_depth};
use crate::base::disk;
use crate::base::files::{self, AtPath};
use crate::base::git::{self, Id, Kind};
use crate::targets::Error;
use flate2::{Compression, write::ZlibEncoder};
use hashbrown::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

/// More objects than this are made durable by syncing the whole file system.
const MAX_SINGLY_SYNCED: usize = 16;
/// The disk's free space is checked each time that this many more bytes have been written.
const FREE_SPACE_CHECK_BYTES: u64 = 8 << 20;

/// An import under way. Dropping it before its commit leaves nothing behind.
pub struct Import<'a, 's> {
    pub sources: &'a mut Sources<'s>,
    /// The generation that the objects go to.
    generation: Arc<Generation>,
    staging: PathBuf,
    /// The objects in `staging`, in the order in which they were added.
    staged: Vec<Id>,
    /// The same objects, for looking them up.
    seen: HashSet<(Kind, Id)>,
    /// The bytes that have been reserved in the generation.
    reserved: u64,
}

impl<'s> Sources<'s> {
    /// Imports the objects that `fill` adds, which must add what is in a tree before the tree. If the youngest generation
    /// fills up, `fill` runs again for a new one.
    pub fn import<T>(&mut self, fill: impl Fn(&mut Import<'_, 's>) -> Result<T, Error>) -> Result<T, Error> {
        match self.import_into_youngest(&fill) {
            Err(Error::StoreFull) if !self.generations[0].is_empty() => {}
            outcome => return outcome,
        }
        let store = &self.targets.git;
        store.rotate(&self.generations[0])?;
        // The generation that has just been retired stays in our list, and so stays readable until this call is over.
        let youngest = store.generations()?[0].clone();
        self.generations.insert(0, youngest);
        self.import_into_youngest(&fill)
    }

    fn import_into_youngest<T>(&mut self, fill: &impl Fn(&mut Import<'_, 's>) -> Result<T, Error>) -> Result<T, Error> {
        let generation = self.generations[0].clone();
        let staging = self.targets.git.new_staging_path();
        fs::create_dir_all(&staging).at(&staging)?;
        let mut import =
            Import { sources: self, generation, staging, staged: Vec::new(), seen: HashSet::new(), reserved: 0 };
        let value = fill(&mut import)?;
        import.commit()?;
        Ok(value)
    }

    /// Imports the tree that is like `tree`, but with every file and link empty.
    pub fn structure(&mut self, tree: Id) -> Result<Id, Error> {
        self.import(|import| import.structure(tree, &mut HashMap::new(), 0))
    }
}

/// The bytes of a loose object's file.
fn deflate(kind: Kind, content: &[u8]) -> io::Result<Vec<u8>> {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(kind.header(content.len() as u64).as_bytes())?;
    encoder.write_all(content)?;
    encoder.finish()
}

impl Import<'_, '_> {
    /// Adds one object, and returns its id.
    pub fn put(&mut self, kind: Kind, content: &[u8]) -> Result<Id, Error> {
        if self.sources.targets.stopping.is_cancelled() {
            return Err(Error::stopping());
        }
        check_size(content.len() as u64)?;
        let id = Id::of(kind, content);
        if self.seen.contains(&(kind, id)) || self.generation.has(id) {
            return Ok(id);
        }
        let object = deflate(kind, content)?;
        self.reserve(disk_size(object.len() as u64))?;
        let path = self.staged_path(id);
        fs::write(&path, object).at(&path)?;
        self.seen.insert((kind, id));
        self.staged.push(id);
        Ok(id)
    }

    pub fn put_tree(&mut self, entries: Vec<git::Entry>) -> Result<Id, Error> {
        self.put(Kind::Tree, &git::encode_tree(entries))
    }

    fn staged_path(&self, id: Id) -> PathBuf {
        self.staging.join(id.to_string())
    }

    /// Takes room in the generation, and on the disk, whose last part is kept for the event log.
    fn reserve(&mut self, bytes: u64) -> Result<(), Error> {
        let is_check_due = self.reserved / FREE_SPACE_CHECK_BYTES != (self.reserved + bytes) / FREE_SPACE_CHECK_BYTES;
        if is_check_due {
            let capacity = disk::capacity(&self.staging)?;
            if capacity.free < capacity.floor() / 2 + bytes {
                return Err(Error::Unavailable("the disk is nearly full".into()));
            }
        }
        self.generation.reserve(bytes)?;
        self.reserved += bytes;
        Ok(())
    }

    /// Adds an object from wherever it is, with all below it.
    pub fn copy(&mut self, kind: Kind, id: Id) -> Result<(), Error> {
        self.copy_at_depth(kind, id, 0)
    }

    fn copy_at_depth(&mut self, kind: Kind, id: Id, depth: usize) -> Result<(), Error> {
        if self.seen.contains(&(kind, id)) || self.generation.holds(kind, id) {
            return Ok(());
        }
        if kind == Kind::Tree {
            for entry in self.sources.entries(id)? {
                self.copy_at_depth(entry.mode.kind(), entry.id, child_depth(depth)?)?;
            }
        }
        let content = self.sources.read(kind, id)?;
        let actual_id = self.put(kind, &content)?;
        if actual_id != id {
            return Err(Error::Failed(format!("the {} {id} is damaged", kind.name())));
        }
        Ok(())
    }

    /// Adds the structure of `tree`. `known` has the structures of the trees that have been met so far.
    fn structure(&mut self, tree: Id, known: &mut HashMap<Id, Id>, depth: usize) -> Result<Id, Error> {
        if let Some(structure) = known.get(&tree) {
            return Ok(*structure);
        }
        let mut entries = self.sources.entries(tree)?;
        for entry in &mut entries {
            entry.id = match entry.mode.kind() {
                Kind::Tree => self.structure(entry.id, known, child_depth(depth)?)?,
                Kind::Blob => self.put(Kind::Blob, b"")?,
            };
        }
        let structure = self.put_tree(entries)?;
        known.insert(tree, structure);
        Ok(structure)
    }

    /// Makes the staged objects durable, and moves them into the generation.
    fn commit(mut self) -> Result<(), Error> {
        self.sync_staged().at(&self.staging)?;
        // From here on the objects take the room, so the drop must not give it back.
        self.reserved = 0;
        for &id in &self.staged {
            let path = self.generation.object_path(id);
            if let Some(parent) = path.parent() {
                fs::create_dir_all(parent).at(&path)?;
            }
            fs::rename(self.staged_path(id), &path).at(&path)?;
        }
        Ok(())
    }

    fn sync_staged(&self) -> io::Result<()> {
        if self.staged.len() > MAX_SINGLY_SYNCED {
            rustix::fs::syncfs(File::open(&self.staging)?)?;
            return Ok(());
        }
        for &id in &self.staged {
            File::open(self.staged_path(id))?.sync_data()?;
        }
        Ok(())
    }
}

impl Drop for Import<'_, '_> {
    fn drop(&mut self) {
        self.generation.release(self.reserved);
        // What stays is removed at the next start.
        let _ = files::remove_tree(&self.staging);
    }
}
