//! DataBuild's events, with the names and numbers of its design.

#![allow(clippy::enum_variant_names, reason = "the names are the protocol's")]

use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum PartitionStatus {
    PartitionUnknown = 0,
    PartitionRequested = 1,
    PartitionScheduled = 2,
    PartitionBuilding = 3,
    PartitionAvailable = 4,
    PartitionFailed = 5,
    PartitionDelegated = 6,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum JobStatus {
    JobUnknown = 0,
    JobScheduled = 1,
    JobRunning = 2,
    JobCompleted = 3,
    JobFailed = 4,
    JobCancelled = 5,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum BuildRequestStatus {
    BuildRequestUnknown = 0,
    BuildRequestReceived = 1,
    BuildRequestPlanning = 2,
    BuildRequestExecuting = 3,
    BuildRequestCompleted = 4,
    BuildRequestFailed = 5,
    BuildRequestCancelled = 6,
    BuildRequestAnalysisCompleted = 7,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum DepType {
    Query = 0,
    Materialize = 1,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct BuildEvent {
    #[prost(string, tag = "1")]
    pub event_id: String,
    #[prost(int64, tag = "2")]
    pub timestamp: i64,
    #[prost(string, tag = "3")]
    pub build_request_id: String,
    #[prost(oneof = "EventType", tags = "10, 11, 12, 13")]
    pub event_type: Option<EventType>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum EventType {
    #[prost(message, tag = "10")]
    BuildRequestEvent(BuildRequestEvent),
    #[prost(message, tag = "11")]
    PartitionEvent(PartitionEvent),
    #[prost(message, tag = "12")]
    JobEvent(JobEvent),
    #[prost(message, tag = "13")]
    DelegationEvent(DelegationEvent),
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct BuildRequestEvent {
    #[prost(enumeration = "BuildRequestStatus", tag = "1")]
    pub status: i32,
    #[prost(message, repeated, tag = "2")]
    pub requested_partitions: Vec<PartitionRef>,
    #[prost(string, tag = "3")]
    pub message: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct PartitionEvent {
    #[prost(message, optional, tag = "1")]
    pub partition_ref: Option<PartitionRef>,
    #[prost(enumeration = "PartitionStatus", tag = "2")]
    pub status: i32,
    #[prost(string, tag = "3")]
    pub message: String,
    #[prost(string, tag = "4")]
    pub job_run_id: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct JobEvent {
    #[prost(string, tag = "1")]
    pub job_run_id: String,
    #[prost(message, optional, tag = "2")]
    pub job_label: Option<JobLabel>,
    #[prost(message, repeated, tag = "3")]
    pub target_partitions: Vec<PartitionRef>,
    #[prost(enumeration = "JobStatus", tag = "4")]
    pub status: i32,
    #[prost(string, tag = "5")]
    pub message: String,
    #[prost(message, optional, tag = "6")]
    pub config: Option<JobConfig>,
    #[prost(message, repeated, tag = "7")]
    pub manifests: Vec<PartitionManifest>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct DelegationEvent {
    #[prost(message, optional, tag = "1")]
    pub partition_ref: Option<PartitionRef>,
    #[prost(string, tag = "2")]
    pub delegated_to_build_request_id: String,
    #[prost(string, tag = "3")]
    pub message: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct PartitionRef {
    #[prost(string, tag = "1")]
    pub str: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct JobLabel {
    #[prost(string, tag = "1")]
    pub label: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct DataDep {
    #[prost(enumeration = "DepType", tag = "1")]
    pub dep_type: i32,
    #[prost(message, optional, tag = "2")]
    pub partition_ref: Option<PartitionRef>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct JobConfig {
    #[prost(message, repeated, tag = "1")]
    pub outputs: Vec<PartitionRef>,
    #[prost(message, repeated, tag = "2")]
    pub inputs: Vec<DataDep>,
    #[prost(string, repeated, tag = "3")]
    pub args: Vec<String>,
    #[prost(btree_map = "string, string", tag = "4")]
    pub env: BTreeMap<String, String>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Task {
    #[prost(message, optional, tag = "1")]
    pub job: Option<JobLabel>,
    #[prost(message, optional, tag = "2")]
    pub config: Option<JobConfig>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct PartitionManifest {
    #[prost(message, repeated, tag = "1")]
    pub outputs: Vec<PartitionRef>,
    #[prost(message, repeated, tag = "2")]
    pub inputs: Vec<PartitionManifest>,
    #[prost(int64, tag = "3")]
    pub start_time: i64,
    #[prost(int64, tag = "4")]
    pub end_time: i64,
    #[prost(message, optional, tag = "5")]
    pub task: Option<Task>,
    #[prost(btree_map = "string, string", tag = "6")]
    pub metadata: BTreeMap<String, String>,
}
