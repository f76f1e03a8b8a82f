//! A tree that is put together path by path, in memory. No path ever reaches the file system.

use super::import::Import;
use super::{MAX_DEPTH, shown};
use crate::base::git::{self, Id, Mode};
use crate::targets::Error;
use std::collections::BTreeMap;

const MAX_ENTRIES: usize = 1_000_000;
const MAX_PATH: usize = 4096;

#[derive(Default)]
pub struct Builder {
    root: Folder,
    entries: usize,
}

type Folder = BTreeMap<Vec<u8>, Node>;

enum Node {
    Folder(Folder),
    Object(Mode, Id),
}

impl Builder {
    /// `None` stands for a folder. Of two objects at one path the later stays, as when an archive is unpacked.
    pub fn add(&mut self, path: &[u8], object: Option<(Mode, Id)>) -> Result<(), String> {
        let wrong = |why: &str| Err(format!("the path {} {why}", shown(path)));
        let mut names = names(path);
        if path.starts_with(b"/") || !names.iter().all(|name| git::is_name(name)) {
            return wrong("is absolute, or holds .. or a NUL");
        }
        if path.len() > MAX_PATH || names.len() > MAX_DEPTH {
            return wrong(&format!("has over {MAX_PATH} bytes or {MAX_DEPTH} levels"));
        }
        let (last, mut folder) = (object.and_then(|_| names.pop()), &mut self.root);
        for name in names {
            self.entries += usize::from(!folder.contains_key(name));
            match folder.entry(name.into()).or_insert_with(|| Node::Folder(Folder::new())) {
                Node::Folder(inner) => folder = inner,
                Node::Object(..) => return wrong("leads through a file or a link"),
            }
        }
        self.entries += usize::from(object.is_some());
        match (last, object) {
            _ if self.entries > MAX_ENTRIES => Err(format!("there are more than {MAX_ENTRIES} entries")),
            (_, None) => Ok(()),
            (Some(name), Some((mode, id))) if !matches!(folder.get(name), Some(Node::Folder(_))) => {
                folder.insert(name.into(), Node::Object(mode, id));
                Ok(())
            }
            _ => wrong("is that of a folder too"),
        }
    }

    pub fn get(&self, path: &[u8]) -> Option<(Mode, Id)> {
        let (mut names, mut folder) = (names(path).into_iter(), &self.root);
        loop {
            match folder.get(names.next()?)? {
                Node::Folder(inner) => folder = inner,
                Node::Object(mode, id) => return names.next().is_none().then_some((*mode, *id)),
            }
        }
    }

    /// The objects must have been imported.
    pub fn finish(self, import: &mut Import<'_, '_>) -> Result<Id, Error> {
        write(self.root, import)
    }
}

fn names(path: &[u8]) -> Vec<&[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect()
}

fn write(folder: Folder, import: &mut Import<'_, '_>) -> Result<Id, Error> {
    let entries = folder.into_iter().map(|(name, node)| match node {
        Node::Folder(inner) => Ok(git::Entry { name, mode: Mode::Tree, id: write(inner, import)? }),
        Node::Object(mode, id) => Ok(git::Entry { name, mode, id }),
    });
    let entries = entries.collect::<Result<_, Error>>()?;
    import.put_tree(entries)
}

#[cfg(test)]
mod limits {
    use super::*;

    const FILE: Option<(Mode, Id)> = Some((Mode::File, Id([0; 20])));

    #[test]
    fn the_length_of_a_path() {
        assert_eq!([4096, 4097].map(|length| Builder::default().add(&vec![b'n'; length], FILE).is_ok()), [true, false]);
    }

    #[test]
    #[ignore = "heavy"]
    fn the_entries_of_a_tree() {
        let mut tree = Builder::default();
        assert_eq!(
            (0..=1_000_000).position(|name| tree.add(name.to_string().as_bytes(), FILE).is_err()),
            Some(1_000_000)
        );
    }
}
