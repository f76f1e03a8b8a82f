//! just-mr's rules for the symbolic links in an archive.

use super::import::Import;
use super::{Sources, is_upwards, normalise, shown};
use crate::base::git::{Entry, Id, Kind, Mode};
use crate::targets::Error;
use hashbrown::HashMap;
use std::rc::Rc;

/// Folders and links, one within or behind the other.
const LONGEST_CHAIN: usize = 400;

#[derive(Clone, Copy, PartialEq)]
pub enum Links {
    Keep,
    Drop,
    ReplaceUpwards,
    ReplaceAll,
}

type Object = (Mode, Id);

struct Resolving<'i, 'a, 's> {
    import: &'i mut Import<'a, 's>,
    root: Id,
    rule: Links,
    listings: HashMap<Id, Rc<[Entry]>>,
    /// By path. `None` while it is being resolved.
    resolved: HashMap<Vec<u8>, Option<Object>>,
}

impl Sources<'_> {
    pub fn resolve_links(&mut self, root: Id, rule: Links) -> Result<Id, Error> {
        if rule == Links::Keep {
            return Ok(root);
        }
        self.import(|import| {
            let mut resolving = Resolving { import, root, rule, listings: HashMap::new(), resolved: HashMap::new() };
            Ok(resolving.resolve(&[], (Mode::Tree, root), 0)?.1)
        })
    }
}

impl Resolving<'_, '_, '_> {
    fn listing(&mut self, tree: Id) -> Result<Rc<[Entry]>, Error> {
        if !self.listings.contains_key(&tree) {
            self.listings.insert(tree, self.import.sources.entries(tree)?.into());
        }
        Ok(self.listings[&tree].clone())
    }

    fn find(&mut self, names: &[&[u8]]) -> Result<Option<Object>, Error> {
        let mut found = Some((Mode::Tree, self.root));
        for name in names {
            let Some((Mode::Tree, tree)) = found else { return Ok(None) };
            let entries = self.listing(tree)?;
            let place = entries.binary_search_by(|entry| entry.name[..].cmp(name)).ok();
            found = place.map(|place| (entries[place].mode, entries[place].id));
        }
        Ok(found)
    }

    /// What takes the place of `object`, which is at `names`. It has been imported.
    fn resolve(&mut self, names: &[&[u8]], object: Object, depth: usize) -> Result<Object, Error> {
        if matches!(object.0, Mode::File | Mode::Executable) {
            return self.import.copy(Kind::Blob, object.1, 0).map(|()| object);
        }
        let path = names.join(&b'/');
        let wrong = |why: &str| Error::Resolve(format!("at {}: {why}", shown(&path)));
        match self.resolved.get(&path) {
            Some(Some(known)) => return Ok(*known),
            Some(None) => return Err(wrong("it is part of a cycle")),
            None if depth > LONGEST_CHAIN => return Err(wrong(&format!("it lies behind {LONGEST_CHAIN} others"))),
            None => self.resolved.insert(path.clone(), None),
        };
        let result = if object.0 == Mode::Tree {
            let (rule, mut entries) = (self.rule, Vec::new());
            for entry in self.listing(object.1)?.iter().filter(|it| it.mode != Mode::Link || rule != Links::Drop) {
                let (mode, id) = self.resolve(&[names, &[&entry.name]].concat(), (entry.mode, entry.id), depth + 1)?;
                entries.push(Entry { name: entry.name.clone(), mode, id });
            }
            (Mode::Tree, self.import.put_tree(entries)?)
        } else {
            let target = self.import.sources.read(Kind::Blob, object.1)?;
            let place = normalise(names[..names.len() - 1].into(), &target).ok_or_else(|| wrong("it leads outside"))?;
            if self.rule == Links::ReplaceUpwards && !is_upwards(&target) {
                (Mode::Link, self.import.put(Kind::Blob, &target)?)
            } else {
                let found = self.find(&place)?.ok_or_else(|| wrong("its target does not exist"))?;
                self.resolve(&place, found, depth + 1)?
            }
        };
        self.resolved.insert(path, Some(result));
        Ok(result)
    }
}
