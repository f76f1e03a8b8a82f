//! The five tables, and the manual's analyses.

use super::fixtures::*;

contract! {
    the_five_tables_hold_what_was_logged,
    the_manuals_analyses_work_as_written,
    sql_changes_nothing,
}

async fn the_five_tables_hold_what_was_logged(log: &Log) {
    let (request, other, run) = (uuid(), uuid(), uuid());
    let manifests = json!([{"outputs": [{"str": "day1"}], "start_time": 1, "end_time": 2}]);
    let events = [
        with(request_event(&request, T + 9, "RECEIVED"), "requested_partitions", json!(["day1", "a,\"b\""])),
        with(job_event(&request, T + 1, &run, "//:day", "SCHEDULED"), "config", config("day1", &["raw1"])),
        job_event(&request, T + 2, &run, "//:day", "RUNNING"),
        with(job_event(&request, T + 5, &run, "//:day", "COMPLETED"), "manifests", manifests),
        with(with(partition_event(&request, T + 6, "day1", "AVAILABLE"), "job_run_id", &*run), "message", "fired"),
        partition_event(&request, T + 7, "day2", "DELEGATED"),
        event(&request, T + 8, "delegation", json!({"partition_ref": "day2", "delegated_to_build_request_id": other})),
    ];
    log.append(&events[..3]).await;
    assert_eq!(log.sql("SELECT count(*) FROM job_events").await, json!([[2]]));
    log.append(&events[3..]).await;

    let kinds = ["build_request", "job", "job", "job", "partition", "partition", "delegation"];
    let row = |(event, kind): (&Value, _)| json!([event["event_id"], event["timestamp"], request, kind]);
    let query = "SELECT event_id, timestamp, build_request_id, event_type FROM build_events ORDER BY rowid";
    assert_eq!(log.sql(query).await, events.iter().zip(kinds).map(row).collect::<Value>());

    let select = async |columns: &str, table: &str| {
        log.sql(&format!("SELECT {columns} FROM {table} JOIN build_events USING (event_id) ORDER BY timestamp")).await
    };
    let inner = |cell: &Value| serde_json::from_str::<Value>(text(cell)).unwrap();
    let rows = select("status, message, requested_partitions", "build_request_events").await;
    assert_eq!(list(&rows[0])[..2], [json!("BUILD_REQUEST_RECEIVED"), Value::Null]);
    assert_eq!(inner(&rows[0][2]), json!(["day1", "a,\"b\""]));
    assert_eq!(
        select("partition_ref, status, message, job_run_id", "partition_events").await,
        json!([["day1", "PARTITION_AVAILABLE", "fired", run], ["day2", "PARTITION_DELEGATED", null, null]])
    );
    assert_eq!(
        select("job_run_id, job_label, status, message, start_time, end_time", "job_events").await,
        json!([
            [run, "//:day", "JOB_SCHEDULED", null, null, null],
            [run, "//:day", "JOB_RUNNING", null, null, null],
            [run, "//:day", "JOB_COMPLETED", null, T + 2, T + 5],
        ])
    );
    let rows = select("target_partitions, config_json, manifests_json", "job_events").await;
    assert_eq!(inner(&rows[0][0]), json!(["day1"]));
    assert_eq!(inner(&rows[0][1])["inputs"], config("day1", &["raw1"])["inputs"]);
    assert_eq!(inner(&rows[2][2])[0]["end_time"], 2);
    assert!(rows[1][1].is_null() && rows[1][2].is_null(), "{rows}");
    assert_eq!(
        select("partition_ref, delegated_to_build_request_id, message", "delegation_events").await,
        json!([["day2", other, null]])
    );
}

async fn the_manuals_analyses_work_as_written(log: &Log) {
    let manual = include_str!("../../../docs/partitions.md");
    let block = manual.split_once("```sql\n").unwrap().1.split_once("```").unwrap().0;
    // A leading comment would pass for a flag.
    let queries: Vec<_> = block.split("\n\n").map(|query| format!(" {query}")).collect();
    let [success, latest, last_day] = &queries[..] else { panic!("the manual has {} analyses", queries.len()) };

    let (request, hour) = (uuid(), 3600 * SECOND);
    let mut events = vec![available("raw1", T)];
    for (hours, status) in [(25, "RECEIVED"), (25, "FAILED"), (23, "RECEIVED"), (1, "RECEIVED"), (0, "COMPLETED")] {
        events.push(request_event(&uuid(), now() - hours * hour, status));
    }
    for (label, seconds, end) in
        [("//:day", 2, "COMPLETED"), ("//:day", 4, "FAILED"), ("//:day", 60, "CANCELLED"), ("//:week", 5, "COMPLETED")]
    {
        let (run, ended) = (uuid(), T + seconds * SECOND);
        events.extend([job_event(&request, T, &run, label, "RUNNING"), job_event(&request, ended, &run, label, end)]);
        if end == "COMPLETED" {
            events.push(with(partition_event(&request, ended, &label[3..], "AVAILABLE"), "job_run_id", run));
        }
    }
    log.append(&events).await;

    let mut rows = list(&log.sql(success).await);
    rows.sort_by_key(Value::to_string);
    let numbers = |row: &Value| [1, 2, 3].map(|i| row[i].as_f64().unwrap_or_else(|| panic!("{row}")));
    assert_eq!(rows.iter().map(|row| &row[0]).collect::<Vec<_>>(), ["//:day", "//:week"]);
    assert_eq!([numbers(&rows[0]), numbers(&rows[1])], [[2.0, 1.0, 3e9], [1.0, 1.0, 5e9]]);

    let week = json!(["week", "PARTITION_AVAILABLE", T + 5 * SECOND, "//:week"]);
    let day = json!(["day", "PARTITION_AVAILABLE", T + 2 * SECOND, "//:day"]);
    assert_eq!(log.sql(latest).await, json!([week, week, day, day, ["raw1", "PARTITION_AVAILABLE", T, null]]));

    let expected = [json!([COMPLETED, 1]), json!(["BUILD_REQUEST_RECEIVED", 2])];
    assert_eq!(sorted(list(&log.sql(last_day).await)), sorted(expected));
}

async fn sql_changes_nothing(log: &Log) {
    log.append(&[available("day1", T)]).await;
    for statement in [
        "DELETE FROM partition_events",
        "UPDATE partition_events SET partition_ref = 'day2' RETURNING status",
        "DROP TABLE partition_events",
        "CREATE TABLE notes (note text)",
        "SELECT 1; DELETE FROM partition_events",
        "COMMIT; DELETE FROM partition_events",
        "WITH gone AS (DELETE FROM partition_events RETURNING status) SELECT * FROM gone",
    ] {
        log.try_sql(statement).await.failure(1);
    }
    assert_contains(&log.try_sql("SELECT * FROM notes").await.failure(1), "notes");
    assert_eq!(log.sql("SELECT partition_ref FROM partition_events").await, json!([["day1"]]));
}
