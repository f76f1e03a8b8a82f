//! ListOperations: the names, filters and pages of the lists that lead from an index scope down to executions.

use super::event::label;
use super::executions::execution_name;
use super::index::{self, NameList};
use super::invocation::{final_uuid, instance_label};
use super::{Error, History};
use crate::base::text::quote;
use crate::base::uri::without_password;
use crate::proto::longrunning::{ListOperationsRequest, ListOperationsResponse, Operation};
use crate::storage::log::{self, Log, Row, Table};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use std::sync::Arc;
use std::time::Duration;

/// The lists that every instance has, besides one for each index scope.
pub const FIXED_LISTS: [&str; 3] = ["executions", "toolInvocations", "correlatedInvocations"];
const DEFAULT_PAGE_SIZE: usize = 50;
const MAX_PAGE_SIZE: usize = 100;

/// An execution that is not over.
pub struct InFlight {
    pub queued: Duration,
    pub id: uuid::Uuid,
}

/// How far an execution in flight has come.
#[derive(Clone, Copy)]
pub enum InFlightStage {
    Queued,
    Running,
}

/// One page of a list, and the instance that the request's name stood for.
pub struct ListPage {
    pub instance: String,
    pub response: ListOperationsResponse,
}

/// Gives an instance's executions that are in one stage.
pub type InFlightLists = Box<dyn Fn(&str, InFlightStage) -> Vec<InFlight> + Send>;

/// What the name in a request stands for.
struct ListName<'a> {
    instance: String,
    /// `None` for the instance's root, which lists its lists.
    list: Option<&'a str>,
}

/// Splits a name into instance and list. Instance names may be empty or hold slashes, so the index has to decide.
fn split_name<'a>(log: &Log, name: &'a str, index_scopes: &[String]) -> Result<ListName<'a>, Error> {
    let (parent, last) = name.rsplit_once('/').unwrap_or(("", name));
    let exists =
        |list: NameList<'_>, instance: &str| list.of(&instance_label(instance)).is_empty(log).map(|empty| !empty);
    let is_root = if last.is_empty() {
        true
    } else if FIXED_LISTS.contains(&last)
        || index_scopes.iter().any(|scope| scope == last)
        || exists(NameList::Values(last), parent)?
    {
        false
    } else {
        !name.contains('/') || exists(NameList::Instance, name)?
    };
    if is_root {
        Ok(ListName { instance: instance_label(name), list: None })
    } else {
        Ok(ListName { instance: instance_label(parent), list: Some(last) })
    }
}

/// One item of a list.
struct Member {
    /// Bytes that sort in the list's order.
    position: Vec<u8>,
    name: String,
}

/// Reads one page of one list.
struct Pager<'a> {
    log: &'a Log,
    instance: &'a str,
    size: usize,
    token: &'a str,
    in_flight: InFlightLists,
}

impl Pager<'_> {
    /// A page token. It holds the position of the last member returned, and a checksum that ties it to its list.
    fn token(list_id: &[u8], position: &[u8]) -> String {
        format!("{:08x}:{}", crc32fast::hash(&[list_id, position].concat()), URL_SAFE_NO_PAD.encode(position))
    }

    /// The first position that this page may hold.
    fn start(&self, list_id: &[u8]) -> Result<Vec<u8>, Error> {
        if self.token.is_empty() {
            return Ok(Vec::new());
        }
        let last = self.token.split_once(':').and_then(|(_, position)| URL_SAFE_NO_PAD.decode(position).ok());
        match last {
            Some(last) if Self::token(list_id, &last) == self.token => Ok([&last[..], &[0]].concat()),
            _ => Err(Error::Invalid(
                "the page_token is wrong; give none, or the next_page_token of a reply for the same name and filter"
                    .into(),
            )),
        }
    }

    /// Takes as many of `members` as make a page.
    fn page(
        &self,
        list_id: &[u8],
        members: impl Iterator<Item = Result<Member, log::Error>>,
    ) -> Result<ListOperationsResponse, Error> {
        let mut members = members.take(self.size + 1).collect::<Result<Vec<_>, _>>()?;
        let has_more = members.len() > self.size;
        members.truncate(self.size);
        let next_page_token = match members.last() {
            Some(last) if has_more => Self::token(list_id, &last.position),
            _ => String::new(),
        };
        let operations = members.into_iter().map(|member| Operation { name: member.name, ..Default::default() });
        Ok(ListOperationsResponse { operations: operations.collect(), next_page_token })
    }

    fn page_of_table<K, V>(
        &self,
        table: &Table<K, V>,
        name_of: impl Fn(&Row<'_, K, V>) -> Result<String, log::Error>,
    ) -> Result<ListOperationsResponse, Error> {
        let list_id = table.prefix();
        let members = table.scan_from_bytes(self.log, &self.start(&list_id)?).map(|row| {
            let row = row?;
            Ok(Member { position: row.key_bytes().into(), name: name_of(&row)? })
        });
        self.page(&list_id, members)
    }

    fn names(&self, list: NameList<'_>) -> Result<ListOperationsResponse, Error> {
        self.page_of_table(&list.of(self.instance), |row| match list {
            NameList::Values(scope) => Ok(format!("{scope}={}", row.key()?)),
            _ => Ok(row.key()?.into()),
        })
    }

    fn executions(&self, ids: &Table<u64, String>) -> Result<ListOperationsResponse, Error> {
        self.page_of_table(ids, |row| Ok(execution_name(self.instance, &row.value()?)))
    }

    /// The fixed lists, then the scopes that have values.
    fn root(&self) -> Result<ListOperationsResponse, Error> {
        let scopes = NameList::Scopes.of(self.instance);
        let list_id = scopes.prefix();
        let start = self.start(&list_id)?;
        // These positions sort before any text.
        let fixed =
            (1..).zip(FIXED_LISTS).map(|(number, name)| Member { position: vec![0, number], name: name.into() });
        let fixed = fixed.filter(|member| member.position >= start).map(Ok);
        let scopes = scopes.scan_from_bytes(self.log, &start).map(|row| {
            let row = row?;
            Ok(Member { position: row.key_bytes().into(), name: row.key()?.into() })
        });
        self.page(&list_id, fixed.chain(scopes))
    }

    /// The executions in flight with this status. None is prequeued: an execution gets its name only after the checks.
    fn with_status(&self, status: &str) -> Result<ListOperationsResponse, Error> {
        let start = self.start(status.as_bytes())?;
        let executions = match status {
            "queued" => (self.in_flight)(self.instance, InFlightStage::Queued),
            "dispatched" => (self.in_flight)(self.instance, InFlightStage::Running),
            _ => Vec::new(),
        };
        let mut positioned = Vec::new();
        for InFlight { queued, id } in executions {
            let position = [queued.as_nanos().to_be_bytes(), id.into_bytes()].concat();
            if position >= start {
                positioned.push((position, id));
            }
        }
        positioned.sort_unstable();
        let members = positioned
            .into_iter()
            .map(|(position, id)| Ok(Member { position, name: execution_name(self.instance, &id.to_string()) }));
        self.page(status.as_bytes(), members)
    }

    fn filtered(&self, list: &str, filter: &str, index_scopes: &[String]) -> Result<ListOperationsResponse, Error> {
        let wrong = |accepted: &str| {
            let filter = quote(&without_password(filter));
            Error::Invalid(format!("the filter {filter} does not suit {list}; give none, or {accepted}"))
        };
        match (list, filter.split_once('=')) {
            ("executions", _) if filter.is_empty() => self.executions(&index::executions(self.instance)),
            ("executions", Some(("toolInvocationId", id))) => {
                self.executions(&index::executions_of(self.instance, &label(id)))
            }
            ("executions", Some(("status", status @ ("prequeued" | "queued" | "dispatched")))) => {
                self.with_status(status)
            }
            ("executions", _) => {
                Err(wrong("toolInvocationId=ID, status=prequeued, status=queued or status=dispatched"))
            }

            ("toolInvocations", _) if filter.is_empty() => self.names(NameList::Tools),
            ("toolInvocations", Some(("correlatedInvocationId" | "correlatedInvocationsId", id)))
                if let Some(uuid) = final_uuid(id) =>
            {
                self.names(NameList::ToolsOf(&uuid))
            }
            ("toolInvocations", _) => Err(wrong("correlatedInvocationsId=ID, where ID ends in a UUID")),

            ("correlatedInvocations", _) if filter.is_empty() => self.names(NameList::Correlated),
            ("correlatedInvocations", Some((scope, value))) if self.is_scope(scope, index_scopes)? => {
                self.names(NameList::CorrelatedWith { scope, value: &label(value) })
            }
            ("correlatedInvocations", _) => {
                Err(wrong(&format!("SCOPE=VALUE, where SCOPE is one of: {}", index_scopes.join(", "))))
            }

            (scope, _) => self.names(NameList::Values(&label(scope))),
        }
    }

    /// Whether `scope` can be asked for. One that is no longer configured can while it has entries.
    fn is_scope(&self, scope: &str, index_scopes: &[String]) -> Result<bool, Error> {
        let is_configured = index_scopes.iter().any(|known| known == scope);
        Ok(is_configured || !NameList::Values(&label(scope)).of(self.instance).is_empty(self.log)?)
    }
}

impl History {
    /// Answers ListOperations.
    pub async fn list(
        self: &Arc<Self>,
        request: ListOperationsRequest,
        in_flight: InFlightLists,
    ) -> Result<ListPage, Error> {
        let size = match usize::try_from(request.page_size) {
            Ok(0) => DEFAULT_PAGE_SIZE,
            Ok(size) => size.min(MAX_PAGE_SIZE),
            Err(_) => return Err(Error::OutOfRange("page_size is negative; give 1 to 100, or 0 for 50")),
        };
        self.ask(&self.queries, move |history| {
            let log = &*history.store.log;
            let index_scopes = &history.options.index_scopes;
            let ListName { instance, list } = split_name(log, &request.name, index_scopes)?;
            let pager = Pager { log, instance: &instance, size, token: &request.page_token, in_flight };
            let response = match list {
                Some(list) => pager.filtered(list, &request.filter, index_scopes)?,
                None => pager.root()?,
            };
            Ok(ListPage { instance, response })
        })
        .await
    }
}

#[cfg(test)]
mod fuzz {
    use super::*;
    use crate::base::clock::ManualClock;
    use crate::base::fuzzing::{self, accepted};

    fn pager<'a>(store: &'a log::Store, token: &'a str) -> Pager<'a> {
        Pager { log: &store.log, instance: "", size: 1, token, in_flight: Box::new(|_, _| Vec::new()) }
    }

    #[test]
    fn filters_and_page_tokens() {
        let folder = tempfile::tempdir().unwrap();
        let scopes = ["host".into()];
        let store = log::Store::for_test(folder.path(), Vec::new(), &ManualClock::new());
        let samples = [
            "a/executions status=queued",
            "executions toolInvocationId=a",
            "a/b/toolInvocations correlatedInvocationsId=ci://ada:hunter2@box#0f8fad5b-d9cb-469f-a165-70867728950e",
            "correlatedInvocations host=a",
        ];
        fuzzing::text(&samples, |text| {
            let (name, filter) = text.split_once(' ').unwrap_or((text, ""));
            let Some(list) = split_name(&store.log, name, &scopes).unwrap().list else { return false };
            let page = pager(&store, "").filtered(list, filter, &scopes);
            if let Err(error) = &page {
                assert!(matches!(error, Error::Invalid(why) if !why.contains("://ada:hunter2@box")), "{error}");
            }
            accepted(page).is_some()
        });
        let token = Pager::token(b"list", b"member");
        fuzzing::text(&[&token], |text| {
            let start = accepted(pager(&store, text).start(b"list")).filter(|_| !text.is_empty());
            let Some(start) = start else { return false };
            assert_eq!(text, token);
            assert_eq!(start, b"member\0");
            true
        });
    }
}
