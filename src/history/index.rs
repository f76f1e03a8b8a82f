//! The hierarchy's lists as tables of the index, and the keys that each event has in them. Every key begins with the
//! instance.

use super::event::Event;
use crate::storage::log::{IndexSpace, Name, RowKey, Table};

/// A list whose members are text. Each member's value is the last record that mentions it.
type Names<'a> = Table<&'a str, u64>;
type InInstance<'a, Member> = (Name<'a>, Member);
type InInstanceAndGroup<'a, Member> = (Name<'a>, (Name<'a>, Member));
/// The instance, a scope, its value, and a correlated invocations id.
type WithScopeValue<'a> = InInstanceAndGroup<'a, (Name<'a>, &'a str)>;

const INSTANCES: Table<InInstance<&str>, u64> = Table::index(IndexSpace::Instances);
const SCOPES: Table<InInstance<&str>, u64> = Table::index(IndexSpace::Scopes);
const SCOPE_VALUES: Table<InInstanceAndGroup<&str>, u64> = Table::index(IndexSpace::ScopeValues);
const CORRELATED: Table<InInstance<&str>, u64> = Table::index(IndexSpace::CorrelatedInvocations);
const CORRELATED_BY_SCOPE: Table<WithScopeValue, u64> = Table::index(IndexSpace::CorrelatedInvocationsByScope);
const TOOLS: Table<InInstance<&str>, u64> = Table::index(IndexSpace::ToolInvocations);
const TOOLS_BY_CORRELATED: Table<InInstanceAndGroup<&str>, u64> = Table::index(IndexSpace::ToolInvocationsByCorrelated);
const EXECUTIONS: Table<InInstance<u64>, String> = Table::index(IndexSpace::Executions);
const EXECUTIONS_BY_TOOL: Table<InInstanceAndGroup<u64>, String> = Table::index(IndexSpace::ExecutionsByInvocation);
const LOOKUP_BATCHES: Table<InInstanceAndGroup<u64>, u64> = Table::index(IndexSpace::LookupBatches);

/// One of an instance's lists whose members are text.
#[derive(Clone, Copy)]
pub enum NameList<'a> {
    /// It has the empty member alone, and shows that the instance exists.
    Instance,
    Scopes,
    /// The values of a scope.
    Values(&'a str),
    /// Correlated invocations ids.
    Correlated,
    CorrelatedWith {
        scope: &'a str,
        value: &'a str,
    },
    /// The tool invocations that have an execution.
    Tools,
    /// The tool invocations of a correlated invocations id.
    ToolsOf(&'a str),
}

impl NameList<'_> {
    pub fn of(self, instance: &str) -> Names<'static> {
        let instance = Name(instance);
        match self {
            Self::Instance => INSTANCES.within(instance),
            Self::Scopes => SCOPES.within(instance),
            Self::Values(scope) => SCOPE_VALUES.within(instance).within(Name(scope)),
            Self::Correlated => CORRELATED.within(instance),
            Self::CorrelatedWith { scope, value } => {
                CORRELATED_BY_SCOPE.within(instance).within(Name(scope)).within(Name(value))
            }
            Self::Tools => TOOLS.within(instance),
            Self::ToolsOf(correlated) => TOOLS_BY_CORRELATED.within(instance).within(Name(correlated)),
        }
    }
}

/// The ids of an instance's executions, by the sequence numbers of the records that listed them.
pub fn executions(instance: &str) -> Table<u64, String> {
    EXECUTIONS.within(Name(instance))
}

/// The part of [`executions`] that one tool invocation has asked for.
pub fn executions_of(instance: &str, tool: &str) -> Table<u64, String> {
    EXECUTIONS_BY_TOOL.within(Name(instance)).within(Name(tool))
}

/// A tool invocation's traffic events that have lookups. Both key and value are the event's sequence number.
pub fn lookup_batches(instance: &str, tool: &str) -> Table<u64, u64> {
    LOOKUP_BATCHES.within(Name(instance)).within(Name(tool))
}

/// The keys that an event shares with others of its invocation.
pub fn shared_keys(event: &Event) -> Vec<RowKey<u64>> {
    let invocation = event.invocation();
    let tool = &invocation.id;
    let correlated = &invocation.correlated;
    let key = |list: NameList<'_>, member: &str| list.of(&invocation.instance).key(member);

    let mut keys = vec![key(NameList::Instance, "")];
    if !tool.is_empty() && !matches!(event, Event::Traffic(_)) {
        keys.push(key(NameList::Tools, tool));
    }
    if !tool.is_empty() && !correlated.is_empty() {
        keys.push(key(NameList::Correlated, correlated));
        keys.push(key(NameList::ToolsOf(correlated), tool));
        for (scope, value) in invocation.indexed() {
            keys.push(key(NameList::Scopes, scope));
            keys.push(key(NameList::Values(scope), value));
            keys.push(key(NameList::CorrelatedWith { scope, value }, correlated));
        }
    }
    keys
}

/// The keys under which the event `sequence` lists an execution.
pub fn execution_keys(event: &Event, sequence: u64) -> impl Iterator<Item = RowKey<String>> {
    let invocation = event.invocation();
    let is_new_to_instance = match event {
        Event::Execution(execution) => !execution.is_listed,
        Event::Request(request) => request.is_first,
        Event::Traffic(_) => false,
    };
    let is_new_to_tool = !invocation.id.is_empty() && (is_new_to_instance || matches!(event, Event::Request(_)));
    let in_instance = is_new_to_instance.then(|| executions(&invocation.instance).key(sequence));
    let in_tool = is_new_to_tool.then(|| executions_of(&invocation.instance, &invocation.id).key(sequence));
    in_instance.into_iter().chain(in_tool)
}

/// The key under which the event `sequence` is listed as a batch of lookups, if it is one.
pub fn batch_key(event: &Event, sequence: u64) -> Option<RowKey<u64>> {
    match event {
        Event::Traffic(traffic) if traffic.has_lookups() => {
            Some(lookup_batches(&traffic.invocation.instance, &traffic.invocation.id).key(sequence))
        }
        _ => None,
    }
}
