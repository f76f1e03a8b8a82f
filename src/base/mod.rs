//! Small pieces that every layer uses. Nothing here imports the rest of the crate.
//!
//! | Files | Job |
//! |---|---|
//! | `background`, `flights`, `retry`, `process` | Tasks and threads, shared work, retries, and users' commands |
//! | `allocator`, `memory`, `disk`, `files`, `clock` | The machine's resources |
//! | `address`, `connection`, `http_client`, `pem` | Connections to others |
//! | `size`, `time`, `text`, `terminal`, `git` | Formats: quantities, users' text, console output and git's objects |
//! | `redaction`, `uri` | The removal of secrets |
//! | `fuzzing`, `fuzz` | The fuzzer of all parsers, and its tests of those in this module |

pub mod address;
pub mod allocator;
pub mod background;
pub mod clock;
pub mod connection;
pub mod disk;
pub mod files;
pub mod flights;
#[cfg(test)]
mod fuzz;
#[cfg(test)]
pub mod fuzzing;
pub mod git;
pub mod http_client;
pub mod memory;
pub mod pem;
pub mod process;
pub mod redaction;
pub mod retry;
pub mod scratch;
pub mod size;
pub mod terminal;
pub mod text;
pub mod time;
pub mod uri;
