//! Which actions' results a build or a user has written, as far as the history remembers. A purge asks this, because a
//! result that has been evicted here and lives on in an upstream no longer says who wrote it.

use super::{Error, Insight};
use crate::base::background::blocking;
use crate::cache::{Instance, PurgedAction};
use crate::history::{self, History, Outcome, label};
use hashbrown::HashSet;
use rusqlite::{Connection, params};

/// Whose results are meant.
#[derive(Clone)]
pub enum Author {
    Invocation(String),
    /// The user name in the correlated invocations id.
    User(String),
}

/// An invocation that has stored results in one instance.
struct StoringInvocation {
    instance: String,
    id: String,
}

/// What the SQL tables know of an author.
struct Authored {
    invocations: Vec<StoringInvocation>,
    /// The actions that were run for the author, with success.
    executed: HashSet<PurgedAction>,
}

impl Insight {
    /// The actions whose results `author` has stored or has had executed. `None` stands for all instances.
    pub async fn written_by(&self, author: Author, instance: Option<&Instance>) -> Result<Vec<PurgedAction>, Error> {
        let instance = instance.map(|instance| label(instance.as_str()));
        let authored = self.read_sql(move |connection| read_authored(connection, &author, instance.as_deref())).await?;
        let history = self.sources.history.clone();
        Ok(blocking(move || add_stored(&history, authored)).await?)
    }
}

fn read_authored(connection: &Connection, author: &Author, instance: Option<&str>) -> rusqlite::Result<Authored> {
    let (column, name) = match author {
        Author::Invocation(id) => ("id", label(id)),
        Author::User(name) => ("username", label(name)),
    };
    let selected = format!("i.{column} = ?1 AND (?2 IS NULL OR i.instance = ?2)");

    let mut statement = connection.prepare(&format!(
        "SELECT DISTINCT i.instance, i.id
         FROM invocations i JOIN cache_traffic t ON t.invocation_id = i.id AND t.instance = i.instance
         WHERE {selected} AND t.stored > 0"
    ))?;
    let invocations = statement
        .query_map(params![name, instance], |row| Ok(StoringInvocation { instance: row.get(0)?, id: row.get(1)? }))?
        .collect::<Result<_, _>>()?;

    let mut statement = connection.prepare(&format!(
        "SELECT a.instance, a.action_digest
         FROM invocations i JOIN actions a ON a.invocation_id = i.id AND a.instance = i.instance
         WHERE {selected} AND NOT a.cached AND a.exit_code = 0 AND a.action_digest IS NOT NULL"
    ))?;
    let mut rows = statement.query(params![name, instance])?;
    let mut executed = HashSet::new();
    while let Some(row) = rows.next()? {
        let digest: String = row.get(1)?;
        if let Some(Ok(hash)) = digest.rsplit('/').nth(1).map(const_hex::decode) {
            executed.insert(PurgedAction { instance: row.get(0)?, hash });
        }
    }
    Ok(Authored { invocations, executed })
}

/// The executed actions, with those that the invocations have stored. It waits for the disk.
fn add_stored(history: &History, authored: Authored) -> Result<Vec<PurgedAction>, history::Error> {
    let mut actions = authored.executed;
    for StoringInvocation { instance, id } in authored.invocations {
        history.each_lookup(std::slice::from_ref(&instance), &id, |_, lookup| {
            if lookup.outcome == Outcome::Stored {
                actions.insert(PurgedAction { instance: instance.clone(), hash: lookup.hash.to_vec() });
            }
        })?;
    }
    Ok(actions.into_iter().collect())
}
