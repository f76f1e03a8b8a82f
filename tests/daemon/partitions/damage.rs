//! A query that joins the history's SQL file with a graph's, when one of them or both are damaged.

use super::fixtures::*;
use crate::history::fixtures::Build;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

const QUERY: &str = "SELECT (SELECT sum(cost) FROM expenses), (SELECT max(event_id || status) FROM partition_events)";

/// Overwrites the first page of a table, which nothing reads but a query of that table.
fn damage(path: &Path, table: &str) {
    let connection = rusqlite::Connection::open(path).unwrap();
    let query = "SELECT rootpage, page_size FROM sqlite_schema, pragma_page_size WHERE name = ?";
    let (page, page_size): (u32, u32) = connection.query_row(query, [table], |row| row.try_into()).unwrap();
    // Closing the last connection moves all pages from the write-ahead log into the file.
    drop(connection);
    let file = fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(&vec![0xa5; page_size as usize], u64::from((page - 1) * page_size)).unwrap();
}

fn graph_file(home: &Home) -> PathBuf {
    let mut paths = fs::read_dir(home.data_dir().join("sql/graphs")).unwrap().map(|entry| entry.unwrap().path());
    paths.find(|path| path.extension().unwrap() == "sqlite").unwrap()
}

/// Whether the path still leads to `file`. While that is open, no new file can get its inode.
fn is_kept(path: &Path, file: &fs::File) -> bool {
    path.metadata().unwrap().ino() == file.metadata().unwrap().ino()
}

#[tokio::test]
async fn only_the_damaged_file_is_rebuilt() {
    let mut log = Log::daemon().await;
    log.append(&[available("day1", T)]).await;
    log.daemon.as_ref().unwrap().client().await.log(&Build::by("priya").runs(4)).await;
    let answer = log.sql(QUERY).await;
    assert_eq!(answer[0][0], 1.0);
    assert_contains(text(&answer[0][1]), "PARTITION_AVAILABLE");

    for (is_history_damaged, is_graph_damaged) in [(false, true), (true, false), (true, true), (false, false)] {
        let home = log.daemon.unwrap().stop().await;
        let history = home.data_dir().join("sql/history.sqlite");
        let graph = graph_file(&home);
        if is_history_damaged {
            damage(&history, "expenses");
        }
        if is_graph_damaged {
            damage(&graph, "partition_events");
        }
        let old_history = fs::File::open(&history).unwrap();
        let old_graph = fs::File::open(&graph).unwrap();

        log = Log::of(home.start(Daemon::ROOMY).await);
        assert_eq!(log.sql(QUERY).await, answer);
        assert_eq!(is_kept(&history, &old_history), !is_history_damaged, "the history's file");
        assert_eq!(is_kept(&graph, &old_graph), !is_graph_damaged, "the graph's file");
    }
}
