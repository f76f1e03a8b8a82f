//! Every key space in sled, and every topic of the log.
//!
//! A key begins with the byte of its space. The bytes are the enums' discriminants, so two spaces of one tree cannot
//! have the same: that does not compile. The domain that owns a space declares a [`super::Table`] on it, which gives
//! the types of its keys and values.

use serde::{Deserialize, Serialize};

/// The domain that a record belongs to. The order of the variants is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Topic {
    History,
    Queue,
    Partitions,
    BuildEvents,
}

/// The spaces of the tree `index`. They follow from the retained records alone, and can be rebuilt from them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum IndexSpace {
    // history/index.rs
    Instances = b'i',
    Scopes = b's',
    ScopeValues = b'v',
    CorrelatedInvocations = b'c',
    CorrelatedInvocationsByScope = b'C',
    ToolInvocations = b't',
    ToolInvocationsByCorrelated = b'T',
    Executions = b'e',
    ExecutionsByInvocation = b'E',
    LookupBatches = b'b',
    // insight/build_events
    LastBuildEvents = b'B',
}

/// The spaces of the tree `state`. They outlive the records that made them, and are never rebuilt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum StateSpace {
    // storage/leases.rs
    Leases = b'l',
    // history
    CostsByDay = b'd',
    CostsByBlock = b'b',
    PostgresHandover = b'M',
    // cache/upstream
    UpstreamBacklog = b'U',
    PurgedResults = b'V',
    // access/tokens.rs
    Tokens = b't',
    // partitions/hosted/tables.rs
    PartitionEvents = b'e',
    PartitionEventIds = b'i',
    PartitionEventLists = b'n',
    PartitionCatalog = b'c',
    PartitionFloors = b'f',
    // queue/tables.rs
    Builds = b'q',
    BuildsByBucket = b'k',
    UnfinishedBuilds = b'o',
    BuildsByTag = b'g',
    BuildsByOperation = b'p',
    PausedBuckets = b'z',
    // execution/journal.rs
    ExecutionOrders = b'x',
    // targets/table.rs
    TargetCache = b'T',
}

/// One of sled's two trees of tables.
#[derive(Clone, Copy, PartialEq)]
pub enum Tree {
    Index,
    State,
}

/// A key space of either tree.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Space {
    Index(IndexSpace),
    State(StateSpace),
}

impl Space {
    pub fn tree(self) -> Tree {
        match self {
            Self::Index(_) => Tree::Index,
            Self::State(_) => Tree::State,
        }
    }

    /// The first byte of every key in this space.
    pub fn byte(self) -> u8 {
        match self {
            Self::Index(space) => space as u8,
            Self::State(space) => space as u8,
        }
    }

    /// The name by which messages call this space's table.
    pub fn name(self) -> String {
        match self {
            Self::Index(space) => format!("{space:?}"),
            Self::State(space) => format!("{space:?}"),
        }
    }
}
