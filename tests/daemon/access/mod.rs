//! Who may do what, and how a connection proves it.

mod browsers;
mod certificates;
mod connections;
pub mod fixtures;
mod reload;
mod routes;
mod setup;
mod tokens;
