//! A daemon with every kind of record: those of the fixtures, and those that the fixtures lack.
//! The upgrade scenario has the released binary store them, so they may use only what the release offers.

use super::{blobs, build, domains, queued, runs, start_filled};
use crate::history::fixtures::*;
use crate::partitions::wire::Service;
use crate::partitions::{appending, service};
use crate::queue::fixtures::{Queue, text};
use crate::support::job::{file, sh};
use crate::support::mock_logger::{MockLogger, Mode};

/// The maximum time for which a partition can be claimed.
const CLAIM_MS: u32 = 3_600_000;

/// The names of the stored records, and the logger that the daemon forwards to.
pub struct Sample {
    names: Vec<Name>,
    logger: MockLogger,
    /// The one execution that the logger has not acknowledged.
    unforwarded: Run,
}

/// What `{placeholder}` stands for in a command or a path.
struct Name {
    placeholder: &'static str,
    value: String,
}

impl Sample {
    /// Starts the home's binary, and has it store the records.
    pub async fn write(home: Home) -> (Daemon, Self) {
        let logger = MockLogger::start(Mode::Up).await;
        let mut sample = Self { names: Vec::new(), logger, unforwarded: Build::by("omar").run() };
        sample.name("invocation", build().id);
        sample.name("correlated", build().correlated);
        sample.name("execution", &runs()[2].uuid);
        sample.name("action", runs()[0].action.id());
        sample.name("action-hash", &runs()[0].action.digest.hash);
        sample.name("blob", blobs()[0].id());
        sample.name("blob-hash", &blobs()[0].digest.hash);

        leave_totals_without_events(&home).await;
        let daemon = start_filled(home.clone(), &home.path("")).await;
        let daemon = sample.start(&daemon.stop().await).await;
        sample.add_a_forwarding_backlog(&daemon).await;
        // A stop makes the logger's checkpoint durable. The records after it are those that a kill finds fresh.
        let daemon = sample.start(&daemon.stop().await).await;
        sample.add_cache_records(&daemon).await;
        sample.add_misses(&daemon).await;
        sample.add_queued_builds(&daemon).await;
        sample.add_data_builds(&daemon).await;
        (daemon, sample)
    }

    /// Starts the home's binary with the settings that the records need.
    pub async fn start(&self, home: &Home) -> Daemon {
        let settings = format!("history.forward_to = ['{}']\n{}", self.logger.url, super::settings());
        home.start_with(&settings, &[]).await
    }

    /// Replaces each `{placeholder}` with the name of its record.
    pub fn expand(&self, template: &str) -> String {
        let mut expanded = template.to_owned();
        for name in &self.names {
            expanded = expanded.replace(&format!("{{{}}}", name.placeholder), &name.value);
        }
        assert!(!expanded.contains('{'), "{template} has an unknown placeholder");
        expanded
    }

    /// Requires a running daemon to forward what the logger lacks, and nothing that it has acknowledged.
    pub async fn assert_forwards_the_backlog(&self) {
        let expected = self.unforwarded.record();
        self.logger.switch(Mode::Up);
        assert_eq!(self.logger.take_through(&expected).await, [expected]);
    }

    fn name(&mut self, placeholder: &'static str, value: impl ToString) {
        self.names.push(Name { placeholder, value: value.to_string() });
    }

    /// Stores a directory, an output tree, an asset that names the directory, a result, and one that is then purged.
    async fn add_cache_records(&mut self, daemon: &Daemon) {
        let client = daemon.client().await;
        let root = directory(&[&blobs()[0]], &[]);
        let directory = Blob::of(&root);
        let tree = Blob::of(&re::Tree { root: Some(root), children: Vec::new() });
        client.put_all([&directory, &tree]).await;
        client.push_directory("urn:shelf", &directory).await;
        self.name("directory", directory.id());
        self.name("tree", tree.id());

        let kept = Blob::new("kept");
        client.put_result(&kept, &result_with([&blobs()[0]])).await.unwrap();
        self.name("result-hash", &kept.digest.hash);

        let purged = Blob::new("purged");
        client.put_result(&purged, &result_with([])).await.unwrap();
        assert_eq!(daemon.json(&["purge", "--action", &purged.id()]).await["results"], 1);
        self.name("purged-hash", &purged.digest.hash);
    }

    /// Builds twice, so that the second build misses because an input changed.
    async fn add_misses(&mut self, daemon: &Daemon) {
        let client = daemon.client().await;
        let first = Build::by("priya").making("//kiln:fire", "CppLink");
        let second = first.again();
        for (build, header) in [(&first, "old"), (&second, "new")] {
            let job = sh("true").inputs([("fire.h", file(header))]).with(|job| job.action.salt.clear());
            build.cache(&client, &job, true).await;
        }
        assert_contains(&daemon.reason(&second).await, "fire.h");
        self.name("missed-invocation", second.id);

        // This invocation joins the execution that is in flight.
        first.on(&client).instance("").start(&queued()).await;
        let [in_flight] = &client.list("executions", "status=queued").await[..] else { panic!("one is queued") };
        self.name("queued-execution", in_flight);
    }

    /// Adds builds that are leased, started and retried, and one whose request must not be repeated.
    async fn add_queued_builds(&mut self, daemon: &Daemon) {
        let queue = Queue::json(daemon);
        let leased = queue.build("leased").await;
        let started = queue.build("started").await;
        let failed = queue.build("failed").await;
        queue.call("retry", json!({"id": failed["id"]})).await;
        queue.put(json!({"client_operation_id": "once", "tags": ["buildset:once"]})).await;
        self.name("leased-build", text(&leased["id"]));
        self.name("started-build", text(&started["id"]));
        self.name("failed-build", text(&failed["id"]));
        self.name("lease-key", text(&started["lease_key"]));
    }

    /// Logs one event of each kind with all its fields, and leaves a claim on a partition.
    async fn add_data_builds(&mut self, daemon: &Daemon) {
        let events = appending::one_of_each("month1", "fired");
        domains::log_of(daemon).append(&events).await;
        self.name("request", text(&events[0]["build_request_id"]));
        self.name("job-run", text(&events[2]["job_event"]["job_run_id"]));

        let log = Service(daemon.client().await);
        let claimant = service::claimant();
        // A request claims itself before any partition.
        log.ask("Claim", &claimant, &[], CLAIM_MS).await.unwrap();
        log.ask("Claim", &claimant, &["day9"], CLAIM_MS).await.unwrap();
    }

    async fn add_a_forwarding_backlog(&self, daemon: &Daemon) {
        let client = daemon.client().await;
        let forwarded = Build::by("omar").run();
        client.log(std::slice::from_ref(&forwarded)).await;
        self.logger.take_through(&forwarded.record()).await;
        let is_acknowledged = async || daemon.status().await["history"]["forwarding"][0]["backlog"] == 0;
        eventually("the logger's acknowledgement", is_acknowledged).await;

        self.logger.switch(Mode::Down);
        client.log(std::slice::from_ref(&self.unforwarded)).await;
    }
}

/// Has retention remove some executions. Their cost totals remain, and no replay of the log can make those again.
async fn leave_totals_without_events(home: &Home) {
    let daemon = home.start_with("history.max_executions = 1", &[]).await;
    let build = Build::by("noor").making("//kiln:expired", "Genrule");
    daemon.client().await.log(&build.runs(3)).await;
    daemon.await_executions(1).await;
    daemon.stop().await;
}
