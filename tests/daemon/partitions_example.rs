//! docs/examples/weekly, with the commands that docs/partitions.md shows.

use crate::support::*;
use serde_json::Value;
use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/examples/weekly");
const MANUAL: &str = include_str!("../../docs/partitions.md");
const FIRST_WEEK: [&str; 8] = [
    "daily/2025-12-29",
    "daily/2025-12-30",
    "daily/2025-12-31",
    "daily/2026-01-01",
    "daily/2026-01-02",
    "daily/2026-01-03",
    "daily/2026-01-04",
    "weekly/2026-W01",
];

struct Example(Daemon);

impl Example {
    async fn start() -> Option<Self> {
        let mut python = tokio::process::Command::new("python3");
        python.args(["-c", "import sys; sys.exit(sys.version_info < (3, 9))"]);
        if !python.output().await.is_ok_and(|output| output.status.success()) {
            skipped("the example needs python3, 3.9 or later");
            return None;
        }
        Some(Self(Daemon::start().await))
    }

    async fn run(&self, line: &str) -> Output {
        let mut command = self.0.home.command();
        command.current_dir(EXAMPLE).args(line.split_whitespace());
        run(command.env("BUILDYARD_SERVER", self.0.address()).env("WEEKLY_DATA", self.0.home.path("weather"))).await
    }

    /// The inode of each partition's file. A job replaces its file, so this tells what ran without asking the log.
    fn files(&self) -> BTreeMap<String, u64> {
        let mut files = BTreeMap::new();
        for kind in ["daily", "weekly"] {
            for file in fs::read_dir(self.0.home.path("weather").join(kind)).into_iter().flatten().map(Result::unwrap) {
                let name = format!("{kind}/{}", file.path().file_stem().unwrap().display());
                files.insert(name, file.metadata().unwrap().ino());
            }
        }
        files
    }

    async fn made_by(&self, line: &str) -> Vec<String> {
        let before = self.files();
        self.run(line).await.success();
        self.files().into_iter().filter(|(name, inode)| before.get(name) != Some(inode)).map(|(name, _)| name).collect()
    }

    async fn build(&self, arguments: &str) -> Vec<String> {
        self.made_by(&format!("partitions build --graph-file graph.toml {arguments}")).await
    }

    fn read(&self, partition: &str) -> Value {
        serde_json::from_slice(&fs::read(self.0.home.path(&format!("weather/{partition}.json"))).unwrap()).unwrap()
    }
}

#[tokio::test]
async fn the_manuals_commands_do_what_it_says() {
    let Some(example) = Example::start().await else { return };
    let (_, block) = MANUAL.split_once("cd docs/examples/weekly\n").unwrap();
    let lines = block.lines().take_while(|line| *line != "```");
    let lines: Vec<_> = lines.map(|line| line.split('#').next().unwrap().strip_prefix("buildyard ").unwrap()).collect();
    let [first, second, force_a_day, third, list] = lines[..] else { panic!("the manual has {lines:?}") };

    assert_eq!(example.made_by(first).await, FIRST_WEEK);
    assert_eq!(example.made_by(second).await, [""; 0]);
    assert_eq!(example.made_by(force_a_day).await, ["daily/2026-01-01"]);
    assert_eq!(example.made_by(third).await, ["weekly/2026-W01"]);
    let catalog = example.run(list).await.text();
    FIRST_WEEK.iter().for_each(|partition| assert_contains(&catalog, partition));

    let days = FIRST_WEEK[..7].iter().map(|day| serde_json::from_value::<Vec<f64>>(example.read(day)).unwrap());
    let week = example.read("weekly/2026-W01");
    assert_eq!(week["readings"], 7 * 24);
    assert_eq!(week["high"].as_f64(), days.flatten().reduce(f64::max));
}

#[tokio::test]
async fn after_one_day_is_rebuilt_only_its_week_is() {
    let Some(example) = Example::start().await else { return };
    let both = "weekly/2026-W01 weekly/2026-W02";
    assert_eq!(example.build(both).await.len(), 16);
    assert_eq!(example.build("--force daily/2026-01-05").await, ["daily/2026-01-05"]);
    assert_eq!(example.build(both).await, ["weekly/2026-W02"]);
    assert_eq!(example.build(both).await, [""; 0]);
}

#[tokio::test]
async fn a_wrong_partition_is_named_and_nothing_runs() {
    let Some(example) = Example::start().await else { return };
    // 2025 has 52 weeks.
    for wrong in ["weekly/2025-W53", "daily/2026-02-30", "monthly/2026-01"] {
        let line = format!("partitions build --graph-file graph.toml daily/2026-01-01 {wrong}");
        assert_contains(&example.run(&line).await.failure(1), wrong);
    }
    assert_eq!(example.files(), BTreeMap::new());
}
