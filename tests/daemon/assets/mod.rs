//! The Remote Asset API.

mod downloads;
pub mod fixtures;
mod pushing;
