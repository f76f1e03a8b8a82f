//! A tree that is put together path by path, in memory. No path ever reaches the file system.

use super::import::Import;
use super::objects::{GitObject, MAX_TREE_DEPTH, quote_path};
use crate::base::git::{self, Id};
use crate::targets::Error;
use std::collections::BTreeMap;

const MAX_ENTRIES: usize = 1_000_000;
const MAX_PATH_BYTES: usize = 4096;

#[derive(Default)]
pub struct TreeBuilder {
    root: Directory,
    /// How many objects and directories have been added.
    entries: usize,
}

/// The entries of a directory, by name.
type Directory = BTreeMap<Vec<u8>, Node>;

enum Node {
    Directory(Directory),
    Object(GitObject),
}

impl TreeBuilder {
    /// Adds a directory and its parents. The error says what is wrong with the path.
    pub fn add_directory(&mut self, path: &[u8]) -> Result<(), String> {
        let names = checked_names(path)?;
        create_directories(&mut self.root, &names, path, &mut self.entries)?;
        check_entries(self.entries)
    }

    /// Adds an object and its parents. Of two objects at one path the later stays, as when an archive is unpacked.
    pub fn add_object(&mut self, path: &[u8], object: GitObject) -> Result<(), String> {
        let mut names = checked_names(path)?;
        let name = names.pop();
        let parent = create_directories(&mut self.root, &names, path, &mut self.entries)?;
        self.entries += 1;
        check_entries(self.entries)?;
        match name {
            Some(name) if !matches!(parent.get(name), Some(Node::Directory(_))) => {
                parent.insert(name.into(), Node::Object(object));
                Ok(())
            }
            // Without a name, the path is that of the root.
            _ => Err(path_error(path, "is that of a folder too")),
        }
    }

    /// The object that was added at `path`.
    pub fn get(&self, path: &[u8]) -> Option<GitObject> {
        let mut names = split_names(path).into_iter();
        let mut directory = &self.root;
        loop {
            match directory.get(names.next()?)? {
                Node::Directory(child) => directory = child,
                Node::Object(object) => return names.next().is_none().then_some(*object),
            }
        }
    }

    /// Imports the directories as trees, and returns the root. The objects must have been imported already.
    pub fn finish(self, import: &mut Import<'_, '_>) -> Result<Id, Error> {
        import_directory(self.root, import)
    }
}

fn path_error(path: &[u8], why: &str) -> String {
    format!("the path {} {why}", quote_path(path))
}

fn split_names(path: &[u8]) -> Vec<&[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect()
}

fn checked_names(path: &[u8]) -> Result<Vec<&[u8]>, String> {
    let names = split_names(path);
    if path.starts_with(b"/") || !names.iter().all(|name| git::is_name(name)) {
        return Err(path_error(path, "is absolute, or holds .. or a NUL"));
    }
    if path.len() > MAX_PATH_BYTES || names.len() > MAX_TREE_DEPTH {
        return Err(path_error(path, &format!("has over {MAX_PATH_BYTES} bytes or {MAX_TREE_DEPTH} levels")));
    }
    Ok(names)
}

fn check_entries(entries: usize) -> Result<(), String> {
    if entries > MAX_ENTRIES {
        return Err(format!("there are more than {MAX_ENTRIES} entries"));
    }
    Ok(())
}

/// Follows `names` down from `root`, and returns the last directory. Those that it creates are counted in `entries`.
fn create_directories<'a>(
    root: &'a mut Directory,
    names: &[&[u8]],
    path: &[u8],
    entries: &mut usize,
) -> Result<&'a mut Directory, String> {
    let mut directory = root;
    for &name in names {
        if !directory.contains_key(name) {
            *entries += 1;
        }
        match directory.entry(name.into()).or_insert_with(|| Node::Directory(Directory::new())) {
            Node::Directory(child) => directory = child,
            Node::Object(_) => return Err(path_error(path, "leads through a file or a link")),
        }
    }
    Ok(directory)
}

fn import_directory(directory: Directory, import: &mut Import<'_, '_>) -> Result<Id, Error> {
    let mut entries = Vec::new();
    for (name, node) in directory {
        let object = match node {
            Node::Directory(child) => GitObject::tree(import_directory(child, import)?),
            Node::Object(object) => object,
        };
        entries.push(object.into_entry(name));
    }
    import.put_tree(entries)
}

#[cfg(test)]
mod limits {
    use super::*;

    const FILE: GitObject = GitObject { mode: git::Mode::File, id: Id([0; 20]) };

    #[test]
    fn the_length_of_a_path() {
        assert!(TreeBuilder::default().add_object(&[b'n'; 4096], FILE).is_ok());
        assert!(TreeBuilder::default().add_object(&[b'n'; 4097], FILE).is_err());
    }

    #[test]
    #[ignore = "heavy"]
    fn the_entries_of_a_tree() {
        let mut tree = TreeBuilder::default();
        for name in 0..1_000_000 {
            tree.add_object(name.to_string().as_bytes(), FILE).unwrap();
        }
        assert!(tree.add_object(b"one more", FILE).is_err());
    }
}
