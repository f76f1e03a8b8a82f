//! Looks at and damages a data folder without knowing the layout of its records.

use super::Home;
use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

/// All regular files below a folder. Those that vanish meanwhile are left out.
pub fn files(folder: &Path) -> BTreeMap<PathBuf, fs::Metadata> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        match entry.metadata() {
            Ok(metadata) if metadata.is_dir() => found.extend(files(&entry.path())),
            Ok(metadata) if metadata.is_file() => found.extend([(entry.path(), metadata)]),
            _ => {}
        }
    }
    found
}

/// The bytes in the cache's disk blocks. One walk could add a file that was then deleted to one that then grew,
/// so this counts only what two walks agree on, all of which existed at the instant between them.
pub fn usage(home: &Home) -> usize {
    let cache = home.data_dir().join("cache");
    let (first, second) = (files(&cache), files(&cache));
    first.iter().filter_map(|(path, a)| Some(a.blocks().min(second.get(path)?.blocks()) as usize * 512)).sum()
}

/// Where some stored bytes lie.
pub struct Place {
    pub file: File,
    pub offset: u64,
}

impl Place {
    /// Finds the start of `data`, which must be stored uncompressed.
    pub fn of(home: &Home, data: &[u8]) -> Self {
        let needle = &data[..data.len().min(32)];
        for path in files(&home.data_dir().join("cache")).into_keys() {
            // A running daemon may have deleted it since.
            let contents = fs::read(&path).unwrap_or_default();
            if let Some(offset) = contents.windows(needle.len()).position(|window| window == needle) {
                let file = OpenOptions::new().read(true).write(true).open(path).unwrap();
                return Self { file, offset: offset as u64 };
            }
        }
        panic!("the data is not in any of the cache's files");
    }

    pub fn flip(&self, distance: i64) {
        let (mut byte, at) = ([0], self.offset.strict_add_signed(distance));
        self.file.read_exact_at(&mut byte, at).unwrap();
        self.file.write_all_at(&[!byte[0]], at).unwrap();
    }

    pub fn cut(&self, distance: i64) {
        self.file.set_len(self.offset.strict_add_signed(distance)).unwrap();
    }
}
