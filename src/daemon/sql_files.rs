//! The SQLite files of a data folder, for `check`.

use crate::base::files::AtPath;
use std::path::{Path, PathBuf};
use std::{fs, io};

/// The length of the hash in the name of a graph's file.
const GRAPH_HASH_DIGITS: usize = 32;

/// The files that can be made anew from the log. `sql/` may be a link, so nothing else in it is taken for ours.
pub fn derived(data_dir: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = vec![data_dir.join("sql/history.sqlite")];
    let graphs = data_dir.join("sql/graphs");
    if graphs.exists() {
        for entry in fs::read_dir(&graphs).at(&graphs)? {
            let entry = entry.at(&graphs)?;
            if entry.file_name().to_str().is_some_and(is_name_of_graph) {
                paths.push(entry.path());
            }
        }
    }
    Ok(paths)
}

fn is_name_of_graph(name: &str) -> bool {
    let Some(hash) = name.strip_suffix(".sqlite") else { return false };
    hash.len() == GRAPH_HASH_DIGITS && hash.bytes().all(|byte| byte.is_ascii_hexdigit())
}
