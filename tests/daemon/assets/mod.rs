//! The Remote Asset API.

mod downloads;
mod fixtures;
mod pushing;
