//! Everything that keeps data on disk. It knows no protocol and no domain.
//!
//! - [`blobs`] is the segment store under the cache.
//! - [`log`] is the event log, with the tables that domains keep in sled.
//! - [`leases`] is the one table of leases, which it keeps in `log`.
//! - [`sql`] talks to SQLite and PostgreSQL.

pub mod blobs;
pub mod leases;
pub mod log;
pub mod sql;
