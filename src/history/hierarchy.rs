//! The lists that lead from an index scope down to executions: their keys, names, filters and pages.

use super::completed::execution_name;
use super::event::{Event, label};
use super::invocation::{final_uuid, instance_label};
use super::{Error, History};
use crate::base::text::quote;
use crate::base::uri::without_password;
use crate::proto::longrunning::{ListOperationsRequest, ListOperationsResponse, Operation};
use crate::storage::log::{self, Log, Table};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use std::sync::Arc;
use std::time::Duration;

pub const FIXED_LISTS: [&str; 3] = ["executions", "toolInvocations", "correlatedInvocations"];
const DEFAULT_PAGE: usize = 50;
const LARGEST_PAGE: usize = 100;

/// An execution that is not over.
pub struct InFlight {
    pub queued: Duration,
    pub id: uuid::Uuid,
}

/// Gives an instance's executions in flight: the running ones, or the queued.
pub type InFlightLists = Box<dyn Fn(&str, bool) -> Vec<InFlight> + Send>;

/// An index key is a list's prefix and a member.
#[derive(Clone, Copy)]
pub enum List<'a> {
    // Members are text, and values the last record that mentions them.
    /// It has the empty member alone.
    Instance,
    Scopes,
    Values(&'a str),
    Correlated,
    CorrelatedWith(&'a str, &'a str),
    /// Only those with an execution.
    Tools,
    ToolsOf(&'a str),
    // Members are sequence numbers.
    /// Values are execution ids.
    Executions,
    ExecutionsOf(&'a str),
    /// A tool invocation's traffic events with lookups. Values are their sequence numbers.
    Batches(&'a str),
}

impl List<'_> {
    pub fn prefix(self, instance: &str) -> Vec<u8> {
        let (kind, parts): (u8, &[&str]) = match self {
            Self::Instance => (b'i', &[]),
            Self::Scopes => (b's', &[]),
            Self::Values(scope) => (b'v', &[scope]),
            Self::Correlated => (b'c', &[]),
            Self::CorrelatedWith(scope, value) => (b'C', &[scope, value]),
            Self::Tools => (b't', &[]),
            Self::ToolsOf(correlated) => (b'T', &[correlated]),
            Self::Executions => (b'e', &[]),
            Self::ExecutionsOf(tool) => (b'E', &[tool]),
            Self::Batches(tool) => (b'b', &[tool]),
        };
        let mut prefix = Vec::with_capacity(160);
        prefix.push(kind);
        for part in [instance].iter().chain(parts) {
            prefix.extend(part.as_bytes());
            prefix.push(0);
        }
        prefix
    }

    fn key(self, instance: &str, member: impl AsRef<[u8]>) -> Vec<u8> {
        let mut key = self.prefix(instance);
        key.extend(member.as_ref());
        key
    }
}

/// The keys that an event shares with others of its invocation.
pub fn shared_keys(event: &Event) -> Vec<Vec<u8>> {
    let invocation = event.invocation();
    let (instance, tool, correlated) = (&invocation.instance, &invocation.id, &invocation.correlated);
    let mut keys = vec![List::Instance.key(instance, "")];
    if !tool.is_empty() && !matches!(event, Event::Traffic(_)) {
        keys.push(List::Tools.key(instance, tool));
    }
    if !tool.is_empty() && !correlated.is_empty() {
        keys.extend([List::Correlated.key(instance, correlated), List::ToolsOf(correlated).key(instance, tool)]);
        for (scope, value) in invocation.indexed() {
            keys.extend([
                List::Scopes.key(instance, scope),
                List::Values(scope).key(instance, value),
                List::CorrelatedWith(scope, value).key(instance, correlated),
            ]);
        }
    }
    keys
}

/// The keys that are the event's alone.
pub fn own_keys(event: &Event, sequence: u64) -> impl Iterator<Item = Vec<u8>> {
    let (instance, tool) = (&event.invocation().instance, &event.invocation().id);
    let of_tool = (!tool.is_empty()).then_some(List::ExecutionsOf(tool));
    let lists = match event {
        Event::Execution(execution) if execution.is_listed => [None, None],
        Event::Execution(_) => [Some(List::Executions), of_tool],
        Event::Request(request) => [request.is_first.then_some(List::Executions), of_tool],
        Event::Traffic(traffic) => [traffic.has_lookups().then_some(List::Batches(tool)), None],
    };
    lists.into_iter().flatten().map(move |list| list.key(instance, sequence.to_be_bytes()))
}

/// A name's instance, and its list unless it is the root. Instance names may be empty or hold slashes.
fn split_name<'a>(log: &Log, name: &'a str, index_scopes: &[String]) -> Result<(String, Option<&'a str>), Error> {
    let (parent, last) = name.rsplit_once('/').unwrap_or(("", name));
    let has = |list: List<'_>, instance: &str| {
        log.scan(Table::Index, &list.prefix(&instance_label(instance)), b"").next().transpose().map(|it| it.is_some())
    };
    let is_list = FIXED_LISTS.contains(&last) || index_scopes.iter().any(|scope| scope == last);
    let is_root = last.is_empty()
        || (!is_list && !has(List::Values(last), parent)? && (!name.contains('/') || has(List::Instance, name)?));
    Ok(if is_root { (instance_label(name), None) } else { (instance_label(parent), Some(last)) })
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
    /// A token holds the last member returned, and a checksum that ties it to its list.
    fn token(prefix: &[u8], member: &[u8]) -> String {
        format!("{:08x}:{}", crc32fast::hash(&[prefix, member].concat()), URL_SAFE_NO_PAD.encode(member))
    }

    /// The first member that this page may hold.
    fn start(&self, prefix: &[u8]) -> Result<Vec<u8>, Error> {
        if self.token.is_empty() {
            return Ok(Vec::new());
        }
        match self.token.split_once(':').and_then(|(_, member)| URL_SAFE_NO_PAD.decode(member).ok()) {
            Some(last) if Self::token(prefix, &last) == self.token => Ok([&last[..], &[0]].concat()),
            _ => Err(Error::Invalid(
                "the page_token is wrong; give none, or the next_page_token of a reply for the same name and filter"
                    .into(),
            )),
        }
    }

    fn page(
        &self,
        prefix: &[u8],
        members: impl Iterator<Item = Result<(Vec<u8>, String), Error>>,
    ) -> Result<ListOperationsResponse, Error> {
        let mut members = members.take(self.size + 1).collect::<Result<Vec<_>, _>>()?;
        let has_more = members.len() > self.size;
        members.truncate(self.size);
        Ok(ListOperationsResponse {
            next_page_token: members
                .last()
                .filter(|_| has_more)
                .map(|(last, _)| Self::token(prefix, last))
                .unwrap_or_default(),
            operations: members.into_iter().map(|(_, name)| Operation { name, ..Default::default() }).collect(),
        })
    }

    fn list(&self, list: List<'_>) -> Result<ListOperationsResponse, Error> {
        let prefix = list.prefix(self.instance);
        let members = self.log.scan(Table::Index, &prefix, &self.start(&prefix)?).map(|item| {
            let (member, value) = item?;
            let name = match list {
                List::Executions | List::ExecutionsOf(_) => {
                    execution_name(self.instance, &log::decode::<String>(value.as_ref())?)
                }
                List::Values(scope) => format!("{scope}={}", String::from_utf8_lossy(&member)),
                _ => String::from_utf8_lossy(&member).into(),
            };
            Ok((member, name))
        });
        self.page(&prefix, members)
    }

    fn root(&self) -> Result<ListOperationsResponse, Error> {
        let prefix = List::Scopes.prefix(self.instance);
        let start = self.start(&prefix)?;
        // These members sort before any text.
        let fixed = (1..).zip(FIXED_LISTS).map(|(place, name)| Ok((vec![0, place], name.to_string())));
        let scopes = self.log.scan(Table::Index, &prefix, b"").map(|item| {
            let (scope, _) = item?;
            Ok((scope.clone(), String::from_utf8_lossy(&scope).into()))
        });
        self.page(&prefix, fixed.chain(scopes).filter(|item| !item.as_ref().is_ok_and(|(member, _)| *member < start)))
    }

    /// None is prequeued: an execution gets its name only after the checks.
    fn with_status(&self, status: &str) -> Result<ListOperationsResponse, Error> {
        let start = self.start(status.as_bytes())?;
        let all =
            if status == "prequeued" { Vec::new() } else { (self.in_flight)(self.instance, status == "dispatched") };
        let members =
            all.into_iter().map(|it| ([it.queued.as_nanos().to_be_bytes(), *it.id.as_bytes()].concat(), it.id));
        let mut members: Vec<_> = members.filter(|(member, _)| *member >= start).collect();
        members.sort_unstable();
        let named = |(member, id): (_, uuid::Uuid)| Ok((member, execution_name(self.instance, &id.to_string())));
        self.page(status.as_bytes(), members.into_iter().map(named))
    }

    fn filtered(&self, list: &str, filter: &str, index_scopes: &[String]) -> Result<ListOperationsResponse, Error> {
        let wrong = |accepted: &str| {
            let filter = quote(&without_password(filter));
            Error::Invalid(format!("the filter {filter} does not suit {list}; give none, or {accepted}"))
        };
        match (list, filter.split_once('=')) {
            ("executions", _) if filter.is_empty() => self.list(List::Executions),
            ("executions", Some(("toolInvocationId", id))) => self.list(List::ExecutionsOf(&label(id))),
            ("executions", Some(("status", status @ ("prequeued" | "queued" | "dispatched")))) => {
                self.with_status(status)
            }
            ("executions", _) => {
                Err(wrong("toolInvocationId=ID, status=prequeued, status=queued or status=dispatched"))
            }

            ("toolInvocations", _) if filter.is_empty() => self.list(List::Tools),
            ("toolInvocations", Some(("correlatedInvocationId" | "correlatedInvocationsId", id)))
                if let Some(uuid) = final_uuid(id) =>
            {
                self.list(List::ToolsOf(&uuid))
            }
            ("toolInvocations", _) => Err(wrong("correlatedInvocationsId=ID, where ID ends in a UUID")),

            ("correlatedInvocations", _) if filter.is_empty() => self.list(List::Correlated),
            ("correlatedInvocations", Some((scope, value))) if self.is_scope(scope, index_scopes) => {
                self.list(List::CorrelatedWith(scope, &label(value)))
            }
            ("correlatedInvocations", _) => {
                Err(wrong(&format!("SCOPE=VALUE, where SCOPE is one of: {}", index_scopes.join(", "))))
            }

            (scope, _) => self.list(List::Values(&label(scope))),
        }
    }

    /// A scope that is no longer configured stays usable while it has entries.
    fn is_scope(&self, scope: &str, index_scopes: &[String]) -> bool {
        let prefix = List::Values(&label(scope)).prefix(self.instance);
        index_scopes.iter().any(|known| known == scope) || self.log.scan(Table::Index, &prefix, b"").next().is_some()
    }
}

impl History {
    pub async fn list(
        self: &Arc<Self>,
        request: ListOperationsRequest,
        in_flight: InFlightLists,
    ) -> Result<(String, ListOperationsResponse), Error> {
        let size = match usize::try_from(request.page_size) {
            Ok(0) => DEFAULT_PAGE,
            Ok(size) => size.min(LARGEST_PAGE),
            Err(_) => return Err(Error::OutOfRange("page_size is negative; give 1 to 100, or 0 for 50")),
        };
        self.ask(&self.queries, move |history| {
            let (log, index_scopes) = (&*history.store.log, &history.options.index_scopes);
            let (instance, list) = split_name(log, &request.name, index_scopes)?;
            let pager = Pager { log, instance: &instance, size, token: &request.page_token, in_flight };
            let page = list.map_or_else(|| pager.root(), |list| pager.filtered(list, &request.filter, index_scopes))?;
            Ok((instance, page))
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
        let (folder, scopes) = (tempfile::tempdir().unwrap(), ["host".into()]);
        let store = log::Store::for_test(folder.path(), Vec::new(), &ManualClock::new());
        let samples = [
            "a/executions status=queued",
            "executions toolInvocationId=a",
            "a/b/toolInvocations correlatedInvocationsId=ci://ada:hunter2@box#0f8fad5b-d9cb-469f-a165-70867728950e",
            "correlatedInvocations host=a",
        ];
        fuzzing::text(&samples, |text| {
            let (name, filter) = text.split_once(' ').unwrap_or((text, ""));
            let (_, Some(list)) = split_name(&store.log, name, &scopes).unwrap() else { return false };
            let page = pager(&store, "").filtered(list, filter, &scopes).inspect_err(|error| {
                assert!(matches!(error, Error::Invalid(why) if !why.contains("://ada:hunter2@box")), "{error}");
            });
            accepted(page).is_some()
        });
        let token = Pager::token(b"list", b"member");
        fuzzing::text(&[&token], |text| {
            let start = accepted(pager(&store, text).start(b"list")).filter(|_| !text.is_empty());
            start.map(|start| assert_eq!((text, &start[..]), (&*token, &b"member\0"[..]))).is_some()
        });
    }
}
