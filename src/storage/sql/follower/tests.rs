//! A follower of a made-up log, whose records are their own sequence numbers.

use super::schema::Upgrade;
use super::*;
use crate::storage::sql::query::Scope;
use rusqlite::ffi;
use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tempfile::TempDir;

const RECORDS_PER_SLICE: u64 = 2;
const ADD_DOUBLES: Upgrade = |connection| {
    connection.execute_batch("ALTER TABLE numbers ADD COLUMN double; UPDATE numbers SET double = 2 * number")
};
const ADD_TOTAL: Upgrade =
    |connection| connection.execute_batch("CREATE TABLE total AS SELECT sum(double) AS number FROM numbers");
const FAIL_HALFWAY: Upgrade = |connection| connection.execute_batch("DELETE FROM numbers; SELECT nonsense");

struct Numbers {
    schema: Schema,
    log_id: &'static str,
    head: Arc<AtomicU64>,
    /// The record at which the log fails to be read.
    unreadable: Option<u64>,
}

impl Projection for Numbers {
    const PRAGMAS: &'static str = "";

    fn wanted(&self) -> Span {
        Span { floor: 0, cursor: self.head.load(Relaxed) }
    }

    fn load(&mut self, connection: &mut Connection, missing_since: u64) -> Result<Span, FollowError> {
        self.schema.load(connection, self.log_id, missing_since)
    }

    fn advance(&mut self, connection: &mut Connection, held: Span, wanted: Span) -> Result<Span, FollowError> {
        let cursor = wanted.cursor.min(held.cursor + RECORDS_PER_SLICE);
        for number in held.cursor..cursor {
            if self.unreadable == Some(number) {
                return Err(std::io::Error::other("unreadable").into());
            }
            connection.execute("INSERT INTO numbers (number) VALUES (?)", [number as i64])?;
        }
        Ok(Span { floor: 0, cursor })
    }

    fn save(&self, connection: &Connection, held: Span) -> rusqlite::Result<()> {
        self.schema.save(connection, held)
    }
}

fn rebuildable() -> Schema {
    Schema::Rebuildable {
        create: "CREATE TABLE progress (log_id, floor, cursor); CREATE TABLE numbers (number)".into(),
    }
}

fn upgradable(upgrades: &'static [Upgrade]) -> Schema {
    let create = "CREATE TABLE progress (log_id, cursor); CREATE TABLE numbers (number)";
    Schema::Upgradable { create, first_version: 7, upgrades }
}

struct Fixture {
    directory: TempDir,
    head: Arc<AtomicU64>,
}

impl Fixture {
    /// A log of three records, with a file of `schema` that holds them and a mark that no rebuilt file has.
    fn new(schema: Schema) -> Self {
        let fixture = Self { directory: tempfile::tempdir().unwrap(), head: Arc::default() };
        let mut follower = fixture.follower(schema);
        fixture.head.store(3, Relaxed);
        assert_eq!(numbers(&mut follower), [0, 1, 2]);
        follower.with_connection(|connection| connection.execute_batch("INSERT INTO numbers VALUES (100)")).unwrap();
        fixture
    }

    fn path(&self) -> PathBuf {
        self.directory.path().join("numbers.sqlite")
    }

    fn follower(&self, schema: Schema) -> Follower<Numbers> {
        Follower::new(self.path(), Numbers { schema, log_id: "log", head: self.head.clone(), unreadable: None })
    }
}

fn select(connection: &Connection, table: &str) -> rusqlite::Result<Vec<i64>> {
    let mut statement = connection.prepare(&format!("SELECT number FROM {table} ORDER BY 1"))?;
    statement.query_map([], |row| row.get(0))?.collect()
}

/// Catches up, and returns the file's rows.
fn numbers(follower: &mut Follower<Numbers>) -> Vec<i64> {
    while follower.step().unwrap() == Step::More {}
    follower.with_connection(|connection| select(connection, "numbers")).unwrap()
}

fn failure(code: std::ffi::c_int) -> rusqlite::Error {
    rusqlite::Error::SqliteFailure(ffi::Error::new(code), None)
}

#[test]
fn a_slice_that_fails_leaves_neither_rows_nor_cursor_behind() {
    let fixture = Fixture::new(rebuildable());
    let mut follower = fixture.follower(rebuildable());
    fixture.head.store(6, Relaxed);
    follower.projection.unreadable = Some(4);
    assert!(matches!(follower.step(), Err(FollowError::Log(_))));
    follower.projection.unreadable = None;
    assert_eq!(numbers(&mut follower), [0, 1, 2, 3, 4, 5, 100]);
}

#[test]
fn a_file_that_does_not_fit_the_log_is_rebuilt() {
    let fixture = Fixture::new(rebuildable());
    let mut of_another_log = fixture.follower(rebuildable());
    of_another_log.projection.log_id = "another";
    assert_eq!(numbers(&mut of_another_log), [0, 1, 2]);

    let fixture = Fixture::new(upgradable(&[]));
    let mut of_another_version = fixture.follower(rebuildable());
    assert_eq!(numbers(&mut of_another_version), [0, 1, 2]);

    let fixture = Fixture::new(rebuildable());
    fixture.head.store(2, Relaxed);
    let mut of_a_shorter_log = fixture.follower(rebuildable());
    assert_eq!(numbers(&mut of_a_shorter_log), [0, 1]);
}

#[test]
fn a_file_that_cannot_be_rebuilt_starts_over_where_it_was_lost() {
    let fixture = Fixture::new(upgradable(&[]));
    let mut follower = fixture.follower(upgradable(&[]));
    fixture.head.store(4, Relaxed);
    assert_eq!(numbers(&mut follower), [0, 1, 2, 3, 100]);
    std::fs::remove_file(fixture.path()).unwrap();
    fixture.head.store(6, Relaxed);
    assert_eq!(numbers(&mut follower), [4, 5]);
}

#[test]
fn upgrades_run_once_each_and_in_order_on_old_and_new_files() {
    let total = |follower: &mut Follower<Numbers>| follower.with_connection(|connection| select(connection, "total"));
    for stops_in_between in [false, true] {
        let fixture = Fixture::new(upgradable(&[]));
        if stops_in_between {
            fixture.follower(upgradable(&[ADD_DOUBLES])).step().unwrap();
        }
        for _opening in 0..2 {
            let mut follower = fixture.follower(upgradable(&[ADD_DOUBLES, ADD_TOTAL]));
            assert_eq!(numbers(&mut follower), [0, 1, 2, 100]);
            assert_eq!(total(&mut follower).unwrap(), [206]);
        }
        let mut follower = fixture.follower(upgradable(&[ADD_DOUBLES, ADD_TOTAL]));
        follower.discard().unwrap();
        follower.with_connection(|connection| connection.execute_batch("SELECT double FROM numbers, total")).unwrap();
    }
}

#[test]
fn an_upgrade_that_fails_keeps_the_file_and_the_steps_before_it() {
    let fixture = Fixture::new(upgradable(&[]));
    let outcome = fixture.follower(upgradable(&[ADD_DOUBLES, FAIL_HALFWAY])).step();
    assert!(matches!(outcome, Err(FollowError::Upgrade(_))));
    assert_eq!(numbers(&mut fixture.follower(upgradable(&[ADD_DOUBLES, ADD_TOTAL]))), [0, 1, 2, 100]);
}

#[test]
fn a_shortage_of_the_machine_costs_no_file() {
    let fixture = Fixture::new(upgradable(&[]));
    let mut follower = fixture.follower(upgradable(&[]));
    for code in [ffi::SQLITE_FULL, ffi::SQLITE_NOMEM, ffi::SQLITE_BUSY, ffi::SQLITE_CANTOPEN] {
        assert!(follower.with_connection(|_| Err::<(), _>(failure(code))).is_err());
        assert_eq!(numbers(&mut follower), [0, 1, 2, 100], "{code}");
    }
}

#[test]
fn two_readers_that_meet_the_same_damage_rebuild_the_file_once() {
    let fixture = Fixture::new(rebuildable());
    let shared = SharedFollower::start("test", Duration::from_hours(24), fixture.follower(rebuildable())).unwrap();
    let is_abandoned = AtomicBool::new(false);
    let attempts = Cell::new(0);
    let read = shared.read(&Scope::default(), &is_abandoned, |connection| {
        attempts.set(attempts.get() + 1);
        if attempts.get() > 1 {
            return Ok(select(&connection, "numbers")?);
        }
        // What the other reader does meanwhile, and a mark of the file that it makes.
        let mut follower = shared.catch_up(&is_abandoned).unwrap();
        follower.discard().unwrap();
        follower.with_connection(|connection| connection.execute_batch("INSERT INTO numbers VALUES (200)")).unwrap();
        Err(failure(ffi::SQLITE_CORRUPT).into())
    });
    assert_eq!(read.unwrap(), [0, 1, 2, 200]);
}
