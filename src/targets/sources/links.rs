//! just-mr's rules for the symbolic links in an archive.

use super::Sources;
use super::import::Import;
use super::objects::{GitObject, leads_upwards, normalise, quote_path};
use crate::base::git::{Entry, Id, Kind, Mode};
use crate::targets::Error;
use hashbrown::HashMap;
use std::rc::Rc;

/// The limit on directories and links that lie one within or behind the other.
const MAX_CHAIN_LENGTH: usize = 400;

/// What becomes of the links in a tree.
#[derive(Clone, Copy, PartialEq)]
pub enum Links {
    Keep,
    Drop,
    /// Links that leave their directory are replaced by what they lead to.
    ReplaceUpwards,
    /// All links are replaced by what they lead to.
    ReplaceAll,
}

enum Resolution {
    UnderWay,
    Done(GitObject),
}

struct LinkResolver<'i, 'a, 's> {
    import: &'i mut Import<'a, 's>,
    root: Id,
    rule: Links,
    /// The entries of the trees that have been read.
    listings: HashMap<Id, Rc<[Entry]>>,
    /// The directories and links that have been met, by path.
    resolutions: HashMap<Vec<u8>, Resolution>,
}

impl Sources<'_> {
    /// Imports the tree that `root` becomes under `rule`.
    pub fn resolve_links(&mut self, root: Id, rule: Links) -> Result<Id, Error> {
        if rule == Links::Keep {
            return Ok(root);
        }
        self.import(|import| {
            let mut resolver =
                LinkResolver { import, root, rule, listings: HashMap::new(), resolutions: HashMap::new() };
            let resolved = resolver.resolve(&[], GitObject::tree(root), 0)?;
            Ok(resolved.id)
        })
    }
}

fn resolve_error(names: &[&[u8]], why: &str) -> Error {
    Error::Resolve(format!("at {}: {why}", quote_path(&names.join(&b'/'))))
}

impl LinkResolver<'_, '_, '_> {
    fn listing(&mut self, tree: Id) -> Result<Rc<[Entry]>, Error> {
        if !self.listings.contains_key(&tree) {
            let entries = self.import.sources.entries(tree)?;
            self.listings.insert(tree, entries.into());
        }
        Ok(self.listings[&tree].clone())
    }

    /// The object that `names` lead to from the root. Links are not followed.
    fn find(&mut self, names: &[&[u8]]) -> Result<Option<GitObject>, Error> {
        let mut found = GitObject::tree(self.root);
        for name in names {
            if found.mode != Mode::Tree {
                return Ok(None);
            }
            let entries = self.listing(found.id)?;
            let Ok(index) = entries.binary_search_by(|entry| entry.name[..].cmp(name)) else { return Ok(None) };
            found = GitObject::of_entry(&entries[index]);
        }
        Ok(Some(found))
    }

    /// Imports and returns what takes the place of `object`, which is at `names`.
    fn resolve(&mut self, names: &[&[u8]], object: GitObject, depth: usize) -> Result<GitObject, Error> {
        if matches!(object.mode, Mode::File | Mode::Executable) {
            self.import.copy(Kind::Blob, object.id)?;
            return Ok(object);
        }
        let path = names.join(&b'/');
        match self.resolutions.get(&path) {
            Some(Resolution::Done(resolved)) => return Ok(*resolved),
            Some(Resolution::UnderWay) => return Err(resolve_error(names, "it is part of a cycle")),
            None => {}
        }
        if depth > MAX_CHAIN_LENGTH {
            return Err(resolve_error(names, &format!("it lies behind {MAX_CHAIN_LENGTH} others")));
        }

        self.resolutions.insert(path.clone(), Resolution::UnderWay);
        let resolved = if object.mode == Mode::Tree {
            self.resolve_tree(names, object.id, depth)?
        } else {
            self.resolve_link(names, object.id, depth)?
        };
        self.resolutions.insert(path, Resolution::Done(resolved));
        Ok(resolved)
    }

    fn resolve_tree(&mut self, names: &[&[u8]], tree: Id, depth: usize) -> Result<GitObject, Error> {
        let mut entries = Vec::new();
        for entry in self.listing(tree)?.iter() {
            if entry.mode == Mode::Link && self.rule == Links::Drop {
                continue;
            }
            let entry_names = [names, &[&entry.name]].concat();
            let resolved = self.resolve(&entry_names, GitObject::of_entry(entry), depth + 1)?;
            entries.push(resolved.into_entry(entry.name.clone()));
        }
        Ok(GitObject::tree(self.import.put_tree(entries)?))
    }

    fn resolve_link(&mut self, names: &[&[u8]], link: Id, depth: usize) -> Result<GitObject, Error> {
        let target = self.import.sources.read(Kind::Blob, link)?;
        let parent_names = names[..names.len() - 1].to_vec();
        let target_names = normalise(parent_names, &target).ok_or_else(|| resolve_error(names, "it leads outside"))?;
        if self.rule == Links::ReplaceUpwards && !leads_upwards(&target) {
            let id = self.import.put(Kind::Blob, &target)?;
            return Ok(GitObject { mode: Mode::Link, id });
        }
        let found = self.find(&target_names)?.ok_or_else(|| resolve_error(names, "its target does not exist"))?;
        self.resolve(&target_names, found, depth + 1)
    }
}
