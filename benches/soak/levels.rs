//! The daemon's use of disk, memory and files, and whether it levels off.

use crate::support::procfs;
use crate::support::report::{Report, Target, mib};
use crate::support::server::disk_use;
use std::path::Path;

/// Each with its unit, and the growth that is allowed beyond a tenth, since it moves in steps of that size.
const GAUGES: [(&str, &str, f64); 6] = [
    ("cache/", "MiB", 0.0),
    ("log/", "MiB", 8.0),
    ("sql/", "MiB", 4.0),
    ("other disk", "MiB", 4.0),
    ("memory", "MiB", 4.0),
    ("open files", "", 8.0),
];

pub struct Sample([f64; GAUGES.len()]);

impl Sample {
    pub fn take(data_dir: &Path, pid: u32) -> Self {
        let (mut disk, entries) = ([0.0; 4], data_dir.read_dir().into_iter().flatten().flatten());
        for entry in entries {
            let gauge = ["cache", "log", "sql"].iter().position(|name| entry.file_name() == *name).unwrap_or(3);
            disk[gauge] += mib(disk_use(&entry.path()));
        }
        let [cache, log, sql, other] = disk;
        Self([cache, log, sql, other, mib(procfs::own_anon_bytes(pid)), procfs::open_files(pid) as f64])
    }

    pub fn heading() -> String {
        GAUGES.map(|(name, ..)| format!("{name:>12}")).concat()
    }

    pub fn row(&self) -> String {
        self.0.map(|value| format!("{value:>12.0}")).concat()
    }
}

/// Compares the medians of the last two thirds of one life. In the first, its caches fill.
pub fn judge(samples: &[Sample], report: &mut Report) {
    let third = samples.len() / 3;
    for (gauge, (name, unit, step)) in GAUGES.into_iter().enumerate().filter(|_| third > 0) {
        let [middle, last] = [2, 1].map(|back| {
            let mut values: Vec<_> =
                samples[samples.len() - back * third..][..third].iter().map(|it| it.0[gauge]).collect();
            values.sort_by(f64::total_cmp);
            values[third / 2]
        });
        let limit = Target::AtMost((middle * 1.1 + step).ceil());
        report.figure(&format!("{name} at the end, after {middle:.0}"), last, unit, Some(limit));
    }
}
