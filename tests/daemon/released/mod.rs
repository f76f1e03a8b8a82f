//! The released interface. Each file of tests/fixtures/released lists one kind of thing, an item on each line, and the
//! binary must still offer every item. Whatever else it offers is an addition, and passes.
//!
//! Each module here has a function `offered`, which finds the items of its kind from outside, as a user's program
//! would. A failure here is a broken promise: restore the item, and never remove its line. See DEVELOPERS.md.

mod commands;
mod json;
mod metrics;
mod protos;
mod routes;
mod settings;
pub mod sql;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

type Items = BTreeSet<String>;

/// A file of tests/fixtures/released. Its header is the lines that begin with `#`.
struct List {
    path: PathBuf,
    header: String,
    items: Items,
}

impl List {
    fn read(name: &str) -> Self {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/released/{name}.txt"));
        let text = fs::read_to_string(&path).unwrap();
        let mut list = Self { path, header: String::new(), items: Items::new() };
        for line in text.lines() {
            if line.starts_with('#') {
                list.header += &format!("{line}\n");
            } else if !line.is_empty() {
                list.items.insert(line.to_owned());
            }
        }
        list
    }

    #[track_caller]
    fn assert_is_offered(&self, offered: &Items) {
        assert!(!self.items.is_empty(), "{} lists nothing", self.path.display());
        let gone: Vec<_> = self.items.difference(offered).map(String::as_str).collect();
        assert!(gone.is_empty(), "these were released, and are gone ({}):\n{}", self.path.display(), gone.join("\n"));
    }

    /// Writes the list anew, with all its items and the offered ones.
    fn add(&self, offered: &Items) {
        let mut text = self.header.clone();
        for item in self.items.union(offered) {
            text += &format!("{item}\n");
        }
        fs::write(&self.path, text).unwrap();
    }
}

/// Makes a test of each module, and one that adds to all their lists.
macro_rules! kinds {
    ($($kind:ident),*) => {
        mod still_offers {
            $(#[tokio::test]
            async fn $kind() {
                let list = super::List::read(stringify!($kind));
                list.assert_is_offered(&super::$kind::offered(&list.items).await);
            })*
        }

        #[tokio::test]
        #[ignore = "it writes into tests/fixtures; run it once for each release"]
        async fn add_the_current_interface() {
            $(let list = List::read(stringify!($kind));
            list.add(&$kind::offered(&list.items).await);)*
        }
    };
}

kinds!(commands, json, metrics, protos, routes, settings, sql);
