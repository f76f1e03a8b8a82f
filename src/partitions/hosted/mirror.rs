//! A graph's five tables, in a SQLite file that is brought up to date on demand, and made anew on any doubt.

use super::reading::Reader;
use crate::base::clock::Clock;
use crate::base::files::AtPath;
use crate::partitions::Error;
use crate::partitions::log::{page, sql::writing};
use crate::storage::sql::{self, Database, Sqlite};
use serde_json::{Value, json};
use std::path::{Path, PathBuf};

/// A commit writes each page of the indices that it touched, and ids are random.
const PAGES_PER_TRANSACTION: usize = 50;

pub fn update(folder: &Path, reader: Reader<'_>, anew: bool, clock: Clock) -> Result<PathBuf, Error> {
    std::fs::create_dir_all(folder).at(folder)?;
    // All graphs without events share a file, so that asking for them fills no disk.
    let is_empty = reader.after(0).next().is_none();
    let owner = format!("{} {}", reader.log.id, if is_empty { "" } else { reader.keys.0 });
    let path = folder.join(format!("{}.sqlite", &blake3::hash(owner.as_bytes()).to_hex()[..32]));
    let follow = || follow(&mut Sqlite::open(&path, clock.clone())?, &path, (!is_empty).then_some(reader));
    match if anew { Ok(false) } else { follow() } {
        Ok(true) => {}
        Err(Error::Sql(error)) if error.is_transient() => return Err(error.into()),
        Ok(false) | Err(Error::Sql(_) | Error::Invalid(_)) => {
            tracing::warn!(graph = reader.keys.0, "rebuilding a graph's SQL file");
            sql::remove_file(&path)?;
            follow()?;
        }
        Err(error) => return Err(error),
    }
    Ok(path)
}

/// Returns false if the file is ahead of the log.
fn follow(database: &mut dyn Database, path: &Path, reader: Option<Reader<'_>>) -> Result<bool, Error> {
    database.script("PRAGMA synchronous = NORMAL; PRAGMA foreign_keys = ON; PRAGMA cache_size = -65536")?;
    writing::prepare(database, reader.map_or("", |reader| reader.keys.0))?;
    let Some(reader) = reader else { return Ok(true) };
    let last = database.run("SELECT max(rowid) FROM build_events", &[])?.iter().flatten().find_map(Value::as_u64);
    if last.is_some_and(|last| last >= reader.end) {
        return Ok(false);
    }
    database.run("DELETE FROM build_events WHERE rowid < $1", &[json!(reader.keys.floor(reader.log)?)])?;
    let mut last = last.unwrap_or(0);
    while reader.after(last).next().is_some() {
        sql::require_room(path)?;
        sql::transaction(database, |database| {
            for _ in 0..PAGES_PER_TRANSACTION {
                let logged = page(reader.after(last))?.events.into_iter();
                let (sequences, events): (Vec<_>, Vec<_>) =
                    logged.filter_map(|it| Some((it.sequence, it.event?))).unzip();
                let Some(&end) = sequences.last() else { break };
                writing::insert(database, &events, Some(&sequences))?;
                last = end;
            }
            Ok::<_, Error>(())
        })?;
    }
    Ok(true)
}
