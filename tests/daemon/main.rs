//! Black-box tests: each starts the real binary in a folder of its own and talks to it as a client would.
//! They share one test binary because linking is what takes the time.

mod access;
mod action_cache;
mod assets;
mod backup;
mod bad_input;
mod batches;
mod builds;
mod bytestream;
mod capabilities;
mod chunking;
mod cli;
mod clock;
mod crashes;
mod digest_functions;
mod eviction;
mod execution;
mod field_lessons;
mod formats;
mod full_disk;
mod history;
mod http_cache;
mod http_values;
mod lifecycle;
mod limits;
mod monitoring;
mod partitions;
mod partitions_example;
mod queue;
mod service;
mod settings;
mod support;
mod targets;
mod trees;
mod upstream;
mod wire_compatibility;
