//! The subcommands and flags of `buildyard queue`.

use super::agent;
use crate::base::time::Span;
use crate::cli::client::ClientFlags;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub client_flags: ClientFlags,
}

#[derive(clap::Args)]
pub struct LeasedBuildArguments {
    /// The build's id
    pub id: i64,
    /// The lease's key
    #[arg(long, visible_alias = "lease-key")]
    pub key: i64,
}

#[derive(clap::Args)]
pub struct CompleteArguments {
    #[command(flatten)]
    pub build: LeasedBuildArguments,
    /// JSON, or @FILE
    #[arg(long, value_name = "JSON")]
    pub details: Option<String>,
    /// The build's page
    #[arg(long)]
    pub url: Option<String>,
    /// A tag to add; may be repeated
    #[arg(long = "tag", value_name = "KEY:VALUE")]
    pub tags: Vec<String>,
}

#[derive(clap::Args)]
pub struct Filters {
    /// A tag that each must have; may be repeated
    #[arg(long = "tag", value_name = "KEY:VALUE")]
    pub tags: Vec<String>,
    /// The requester, as in user:NAME
    #[arg(long, value_name = "IDENTITY")]
    pub created_by: Option<String>,
}

#[derive(clap::Args)]
pub struct PutArguments {
    /// The bucket's name
    #[arg(long)]
    pub bucket: String,
    /// May be repeated
    #[arg(long = "tag", value_name = "KEY:VALUE")]
    pub tags: Vec<String>,
    /// A JSON object, or @FILE
    #[arg(long, value_name = "JSON")]
    pub parameters: Option<String>,
    /// A repeat with the same one within a minute makes no second build
    #[arg(long, value_name = "ID")]
    pub operation_id: Option<String>,
    /// Lease it at once, for this long
    #[arg(long, value_name = "TIME")]
    pub lease: Option<Span>,
    /// Wait for it, and fail unless it succeeds
    #[arg(long)]
    pub wait: bool,
}

#[derive(clap::Args)]
pub struct SearchArguments {
    /// May be repeated [default: all that you may read]
    #[arg(long = "bucket", value_name = "BUCKET")]
    pub buckets: Vec<String>,
    #[command(flatten)]
    pub filters: Filters,
    /// SCHEDULED, STARTED, COMPLETED or INCOMPLETE
    #[arg(long)]
    pub status: Option<String>,
    /// SUCCESS, FAILURE or CANCELED
    #[arg(long)]
    pub result: Option<String>,
    /// List at most this many
    #[arg(long, value_name = "N", default_value_t = 100)]
    pub limit: usize,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Schedule a build, and print its id
    Put(PutArguments),
    /// Show a build
    Get {
        /// The build's id
        id: i64,
    },
    /// Wait for a build, and fail unless it succeeds
    Wait {
        /// The build's id
        id: i64,
    },
    /// Schedule a build again, and print the new id
    Retry {
        /// The build's id
        id: i64,
    },
    /// End a build's lease, and make it SCHEDULED again
    Reset {
        /// The build's id
        id: i64,
    },
    /// Cancel builds
    Cancel {
        /// The builds' ids
        #[arg(required = true, value_name = "ID")]
        ids: Vec<i64>,
        /// JSON, or @FILE
        #[arg(long, value_name = "JSON")]
        details: Option<String>,
    },
    /// List builds, newest first
    Search(SearchArguments),
    /// List the builds that can be leased, oldest first
    Peek {
        /// May be repeated
        #[arg(long = "bucket", value_name = "BUCKET", required = true)]
        buckets: Vec<String>,
        /// List at most this many
        #[arg(long, value_name = "N", default_value_t = 100)]
        limit: usize,
    },
    /// Lease a build, or wait for the next of some buckets, and print its id and key
    Lease {
        /// The build's id
        #[arg(required_unless_present = "buckets", conflicts_with = "buckets")]
        id: Option<i64>,
        /// May be repeated
        #[arg(long = "bucket", value_name = "BUCKET")]
        buckets: Vec<String>,
        /// How long the lease lasts from now
        #[arg(long, value_name = "TIME", default_value = "1m")]
        lease: Span,
    },
    /// Mark a leased build as started
    Start {
        #[command(flatten)]
        build: LeasedBuildArguments,
        /// The build's page
        #[arg(long)]
        url: Option<String>,
    },
    /// Renew a lease
    Heartbeat {
        #[command(flatten)]
        build: LeasedBuildArguments,
        /// How long the lease lasts from now
        #[arg(long, value_name = "TIME", default_value = "1m")]
        lease: Span,
    },
    /// Complete a leased build as a success
    Succeed(CompleteArguments),
    /// Complete a leased build as a failure
    Fail {
        #[command(flatten)]
        arguments: CompleteArguments,
        /// BUILD_FAILURE (the default), INFRA_FAILURE or INVALID_BUILD_DEFINITION
        #[arg(long)]
        reason: Option<String>,
    },
    /// Hide a bucket's builds from those who peek or wait
    Pause {
        /// The bucket's name
        bucket: String,
    },
    /// Undo a pause
    Resume {
        /// The bucket's name
        bucket: String,
    },
    /// Show a bucket's ACLs, and where they are from
    Bucket {
        /// The bucket's name
        bucket: String,
    },
    /// Delete unfinished builds
    Delete {
        /// The bucket's name
        #[arg(long)]
        bucket: String,
        /// SCHEDULED or STARTED
        #[arg(long)]
        status: String,
        #[command(flatten)]
        filters: Filters,
    },
    /// Run a command for each build of some buckets
    Run(agent::Arguments),
}
