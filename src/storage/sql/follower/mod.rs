//! SQLite files that follow the log: the history's tables, the notes on misses, and the tables of each graph.
//!
//! - A [`Projection`] says what one kind of file holds, and turns the log into its rows.
//! - A [`Follower`] owns one file. It opens it, commits each slice of rows together with the cursor, and replaces a
//!   file that is damaged or does not fit the log.
//! - `schema.rs` creates and upgrades a file's tables, and keeps its version, its log's id and its cursor.
//! - `shared.rs` steps a follower in the background, and lets queries catch up for themselves.
//!
//! Everything here waits for the disk.

mod error;
mod schema;
mod shared;
#[cfg(test)]
mod tests;

pub use error::FollowError;
pub use schema::Schema;
pub use shared::SharedFollower;

use super::{Error, file};
use crate::base::background::Step;
use crate::base::files::AtPath;
use rusqlite::{Connection, OpenFlags};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// A crash may cost a file its latest transactions. Its cursor goes back with them, so they are made again.
const COMMON_PRAGMAS: &str =
    "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 33554432";
const CACHED_STATEMENTS: usize = 64;

/// A range of sequence numbers that the log or a file holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span {
    /// What came before this has been pruned. It stays 0 where rows do not go when their records do.
    pub floor: u64,
    /// The first sequence number that is not held yet.
    pub cursor: u64,
}

impl Span {
    /// Whether a file that holds this span has taken in and pruned all that `wanted` asks for.
    fn covers(self, wanted: Self) -> bool {
        self.cursor >= wanted.cursor && self.floor >= wanted.floor
    }
}

/// What one kind of file holds, and how its rows come from the log.
pub trait Projection {
    /// Run on each new connection, before anything is written.
    const PRAGMAS: &'static str;
    /// Whether a new file leaves out the records that came before it. A step then creates no file until a record
    /// comes, so that an idle daemon writes nothing.
    const STARTS_AT_HEAD: bool = false;

    /// What a file that is up to date holds at this moment.
    fn wanted(&self) -> Span;

    /// Returns what a file that was just opened holds. It creates the tables of a new file, and fails with
    /// [`FollowError::Mismatch`] for one of another version or log. [`Schema::load`] does all that.
    ///
    /// `missing_since` is where the log stood when the file was found missing or damaged.
    fn load(&mut self, connection: &mut Connection, missing_since: u64) -> Result<Span, FollowError>;

    /// Brings the rows one slice from `held` towards `wanted`, inside a transaction. Returns what the file holds then.
    fn advance(&mut self, connection: &mut Connection, held: Span, wanted: Span) -> Result<Span, FollowError>;

    /// Stores `held` for [`Self::load`], in the transaction of [`Self::advance`].
    fn save(&self, connection: &Connection, held: Span) -> rusqlite::Result<()>;
}

/// The only writer of one file.
pub struct Follower<P> {
    path: PathBuf,
    projection: P,
    open: Option<OpenFile>,
    /// See [`Projection::load`].
    missing_since: u64,
    /// Counts the removals of the file, so that a reader can tell whether the file that failed it is still there.
    generation: u64,
}

struct OpenFile {
    connection: Connection,
    /// Tells whether the path still leads to this file.
    inode: u64,
    held: Span,
}

impl<P: Projection> Follower<P> {
    /// The file is opened or created on first use. Its name must end in `.sqlite`.
    pub fn new(path: PathBuf, projection: P) -> Self {
        let missing_since = projection.wanted().cursor;
        Self { path, projection, open: None, missing_since, generation: 0 }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Follows the log by one slice.
    pub fn step(&mut self) -> Result<Step, FollowError> {
        self.rebuild_and_retry(Self::try_step)
    }

    /// Runs `work` on the follower's own connection, and once more on a new file if this one fails it.
    pub fn with_connection<T>(&mut self, work: impl Fn(&Connection) -> rusqlite::Result<T>) -> Result<T, FollowError> {
        self.rebuild_and_retry(|follower| {
            let open = follower.take_or_open()?;
            let outcome = work(&open.connection);
            follower.open = Some(open);
            Ok(outcome?)
        })
    }

    /// Removes the file. The next use creates a new one.
    pub fn discard(&mut self) -> Result<(), FollowError> {
        self.missing_since = self.projection.wanted().cursor;
        self.remove_file()
    }

    fn remove_file(&mut self) -> Result<(), FollowError> {
        self.open = None;
        self.generation += 1;
        Ok(file::remove(&self.path)?)
    }

    fn covers(&self, wanted: Span) -> bool {
        self.open.as_ref().is_some_and(|open| open.held.covers(wanted))
    }

    /// Runs `attempt`, and once more on a new file if the file was the cause of its failure.
    fn rebuild_and_retry<T>(
        &mut self,
        attempt: impl Fn(&mut Self) -> Result<T, FollowError>,
    ) -> Result<T, FollowError> {
        self.notice_replacement()?;
        match attempt(self) {
            Err(error) if self.is_at_fault(&error) => {
                self.discard_after(&error)?;
                attempt(self)
            }
            outcome => outcome,
        }
    }

    fn is_at_fault(&self, error: &FollowError) -> bool {
        match error {
            FollowError::Mismatch(_) => true,
            FollowError::Sql(Error::Sqlite(error)) => file::is_at_fault(&self.path, error),
            _ => false,
        }
    }

    fn discard_after(&mut self, error: &dyn std::error::Error) -> Result<(), FollowError> {
        tracing::warn!(%error, path = %self.path.display(), "rebuilding a SQL file");
        self.discard()
    }

    /// Starts over if someone has deleted the file, or put another in the place of the open one. The companions must
    /// go in both cases, since SQLite would apply them to the wrong file.
    fn notice_replacement(&mut self) -> Result<(), FollowError> {
        let inode = self.path.metadata().ok().map(|metadata| metadata.ino());
        match &self.open {
            Some(open) if inode != Some(open.inode) => {
                self.missing_since = open.held.cursor;
                self.remove_file()
            }
            None if inode.is_none() => self.remove_file(),
            _ => Ok(()),
        }
    }

    fn try_step(&mut self) -> Result<Step, FollowError> {
        if self.open.is_none() && !self.path.exists() {
            if P::STARTS_AT_HEAD && self.projection.wanted().cursor == self.missing_since {
                return Ok(Step::Idle);
            }
            file::require_room(&self.path)?;
        }
        // A failure drops the connection, which rolls its transaction back.
        let mut open = self.take_or_open()?;
        let wanted = self.projection.wanted();
        if !open.held.covers(wanted) {
            if let Err(error) = file::require_room(&self.path) {
                self.open = Some(open);
                return Err(error.into());
            }
            open.connection.execute_batch("BEGIN IMMEDIATE")?;
            let held = self.projection.advance(&mut open.connection, open.held, wanted)?;
            self.projection.save(&open.connection, held)?;
            open.connection.execute_batch("COMMIT")?;
            open.held = held;
        }
        self.open = Some(open);
        Ok(Step::more_if(!self.covers(wanted)))
    }

    /// Takes the open file out of `self`, or opens it.
    fn take_or_open(&mut self) -> Result<OpenFile, FollowError> {
        if let Some(open) = self.open.take() {
            return Ok(open);
        }
        if let Some(directory) = self.path.parent() {
            std::fs::create_dir_all(directory).at(&self.path)?;
        }
        let flags = OpenFlags::default() - OpenFlags::SQLITE_OPEN_URI;
        let mut connection = Connection::open_with_flags(&self.path, flags)?;
        connection.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
        connection.execute_batch(P::PRAGMAS)?;
        connection.execute_batch(COMMON_PRAGMAS)?;

        let held = self.projection.load(&mut connection, self.missing_since)?;
        let wanted = self.projection.wanted();
        if held.cursor > wanted.cursor || held.floor > wanted.floor {
            return Err(FollowError::Mismatch("it is ahead of the log".into()));
        }
        let inode = self.path.metadata().at(&self.path)?.ino();
        Ok(OpenFile { connection, inode, held })
    }
}
