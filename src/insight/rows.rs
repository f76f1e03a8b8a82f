//! Reading typed values from the rows of the SQL tables.

use super::{Paged, Window};
use crate::cache::Digest;
use rusqlite::{Connection, Row, ToSql};

/// A text column, with NULL as the empty text.
pub fn text(row: &Row<'_>, column: &str) -> rusqlite::Result<String> {
    Ok(row.get::<_, Option<String>>(column)?.unwrap_or_default())
}

/// A column that counts something. SQLite has only signed integers.
pub fn count(row: &Row<'_>, column: &str) -> rusqlite::Result<u64> {
    Ok(row.get::<_, i64>(column)?.max(0) as u64)
}

/// A column that holds `[FUNCTION/]HASH/SIZE` or NULL.
pub fn digest(row: &Row<'_>, column: &str) -> rusqlite::Result<Option<Digest>> {
    Ok(text(row, column)?.parse().ok())
}

/// Runs a query that has `LIMIT :limit OFFSET :offset`, and gives each row in the window to `read`.
pub fn paged<T>(
    connection: &Connection,
    query: &str,
    parameters: &[(&str, &dyn ToSql)],
    window: Window,
    read: fn(&Row<'_>) -> rusqlite::Result<T>,
) -> rusqlite::Result<Paged<T>> {
    let limit = i64::try_from(window.fetch_limit()).unwrap_or(i64::MAX);
    let offset = i64::try_from(window.offset).unwrap_or(i64::MAX);
    let mut parameters = parameters.to_vec();
    parameters.push((":limit", &limit));
    parameters.push((":offset", &offset));

    let mut statement = connection.prepare(query)?;
    let fetched = statement.query_map(parameters.as_slice(), read)?.collect::<Result<_, _>>()?;
    Ok(window.cut(fetched))
}
