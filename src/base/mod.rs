//! Small pieces that every layer uses. Nothing here imports the rest of the crate.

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
pub mod size;
pub mod terminal;
pub mod text;
pub mod time;
pub mod uri;
