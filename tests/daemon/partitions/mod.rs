//! Data builds. The tests that a `contract!` lists run once for each log that persists.

/// PostgreSQL's are skipped unless `tests/with-postgres` runs them.
macro_rules! contract {
    ($($test:ident),* $(,)?) => {
        contract!(daemon: $($test)*);
        contract!(sqlite: $($test)*);
        contract!(postgres: $($test)*);
    };
    ($kind:ident: $($test:ident)*) => {
        mod $kind {
            $(#[tokio::test]
            async fn $test() {
                if let Some(log) = Option::<super::Log>::from(super::Log::$kind().await) {
                    super::$test(&log).await;
                    log.remove().await;
                }
            })*
        }
    };
}

pub mod appending;
mod bad_input;
mod building;
mod damage;
mod delegation;
mod failures;
mod files;
pub mod fixtures;
mod logs;
mod postgres;
mod queries;
pub mod service;
mod sql;
mod storage;
pub mod wire;
