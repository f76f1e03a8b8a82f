//! A file's tables and their version, which is SQLite's `user_version`. One of the tables is `progress`, whose only
//! row says which log the file follows and how far it has come.

use super::{FollowError, Span};
use rusqlite::{Connection, ErrorCode, params};

/// The version of a file that has no tables yet.
const NEW_FILE: i64 = 0;

/// Takes a file from one version to the next. It runs in a transaction that also raises the version.
pub type Upgrade = fn(&Connection) -> rusqlite::Result<()>;

pub enum Schema {
    /// For a file that mirrors the retained records. Its version is a checksum of `create`, so any change of that text
    /// has the file rebuilt. `create` must make `progress (log_id, floor, cursor)`.
    Rebuildable { create: String },
    /// For a file whose rows cannot be made again. `create` makes the tables of `first_version`, among them
    /// `progress (log_id, cursor)`, and never changes. Every change is a new last item of `upgrades`, and new files
    /// go through those too.
    Upgradable { create: &'static str, first_version: i64, upgrades: &'static [Upgrade] },
}

impl Schema {
    /// Creates or upgrades the tables, checks that the file follows the log `log_id`, and returns what it holds.
    ///
    /// A new file that is rebuildable starts at the beginning of the log, and an upgradable one at `missing_since`.
    pub fn load(&self, connection: &mut Connection, log_id: &str, missing_since: u64) -> Result<Span, FollowError> {
        if version_of(connection)? == NEW_FILE {
            self.create(connection, log_id, missing_since)?;
        }
        let version = version_of(connection)?;
        let Some(pending) = self.upgrades_from(version) else {
            return Err(FollowError::Mismatch(format!("its version is {version}")));
        };
        let followed_log: String = connection.query_row("SELECT log_id FROM progress", [], |row| row.get(0))?;
        if followed_log != log_id {
            return Err(FollowError::Mismatch("it follows another log".into()));
        }
        for (upgrade, next_version) in pending.iter().zip(version + 1..) {
            run_upgrade(connection, *upgrade, next_version).map_err(upgrade_error)?;
        }
        Ok(self.held(connection)?)
    }

    /// Stores what the file holds, in the caller's transaction.
    pub fn save(&self, connection: &Connection, held: Span) -> rusqlite::Result<()> {
        let floor = held.floor as i64;
        let cursor = held.cursor as i64;
        match self {
            Self::Rebuildable { .. } => {
                connection.prepare_cached("UPDATE progress SET floor = ?, cursor = ?")?.execute([floor, cursor])?
            }
            Self::Upgradable { .. } => {
                connection.prepare_cached("UPDATE progress SET cursor = ?")?.execute([cursor])?
            }
        };
        Ok(())
    }

    fn held(&self, connection: &Connection) -> rusqlite::Result<Span> {
        let query = match self {
            Self::Rebuildable { .. } => "SELECT floor, cursor FROM progress",
            Self::Upgradable { .. } => "SELECT 0, cursor FROM progress",
        };
        let (floor, cursor): (i64, i64) = connection.query_row(query, [], |row| row.try_into())?;
        Ok(Span { floor: floor as u64, cursor: cursor as u64 })
    }

    /// The version of a file that was just created.
    fn first_version(&self) -> i64 {
        match self {
            // SQLite keeps a signed 32-bit number, and 0 is taken.
            Self::Rebuildable { create } => i64::from((crc32fast::hash(create.as_bytes()) >> 1) | 1),
            Self::Upgradable { first_version, .. } => *first_version,
        }
    }

    /// The upgrades that a file of `version` still needs. `None` if the version is none of ours.
    fn upgrades_from(&self, version: i64) -> Option<&'static [Upgrade]> {
        let upgrades = match self {
            Self::Rebuildable { .. } => &[],
            Self::Upgradable { upgrades, .. } => *upgrades,
        };
        let done = usize::try_from(version - self.first_version()).ok()?;
        upgrades.get(done..)
    }

    fn create(&self, connection: &mut Connection, log_id: &str, missing_since: u64) -> rusqlite::Result<()> {
        let transaction = connection.transaction()?;
        match self {
            Self::Rebuildable { create } => {
                transaction.execute_batch(create)?;
                transaction.execute("INSERT INTO progress VALUES (?, 0, 0)", [log_id])?;
            }
            Self::Upgradable { create, .. } => {
                transaction.execute_batch(create)?;
                transaction.execute("INSERT INTO progress VALUES (?, ?)", params![log_id, missing_since as i64])?;
            }
        }
        transaction.pragma_update(None, "user_version", self.first_version())?;
        transaction.commit()
    }
}

fn version_of(connection: &Connection) -> rusqlite::Result<i64> {
    connection.pragma_query_value(None, "user_version", |row| row.get(0))
}

fn run_upgrade(connection: &mut Connection, upgrade: Upgrade, next_version: i64) -> rusqlite::Result<()> {
    let transaction = connection.transaction()?;
    upgrade(&transaction)?;
    transaction.pragma_update(None, "user_version", next_version)?;
    transaction.commit()
}

/// Only real damage counts against the file here, so that a fault in an upgrade costs nobody their rows.
fn upgrade_error(error: rusqlite::Error) -> FollowError {
    match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => error.into(),
        _ => FollowError::Upgrade(error),
    }
}
