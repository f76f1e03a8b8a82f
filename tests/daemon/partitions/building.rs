//! What one request at a time builds, and what it logs.

use super::fixtures::*;

contract! {
    a_build_logs_every_step,
    a_second_build_runs_nothing_and_names_the_first,
    a_rebuilt_day_makes_only_its_week_stale,
    data_from_elsewhere_counts_even_from_a_fast_clock,
    analyze_and_execute_share_one_request,
    a_plan_is_not_run_again_unless_it_is_forced,
    one_run_makes_all_of_a_jobs_outputs,
}

async fn a_build_logs_every_step(log: &Log) {
    let mut week = config("week1", &["day1"]);
    week["env"] = json!({"KILN": "north side"});
    log.configure("week1", week.clone());
    log.script("week1", r#"printf %s "$KILN $BUILDYARD_JOB_RUN_ID" > seen"#);
    let request = log.build(&["week1"]).await;
    let events = log.events(&["--request", &request]).await;

    let job = |name| {
        ["JOB_SCHEDULED", "JOB_RUNNING", "PARTITION_BUILDING", "JOB_COMPLETED", "PARTITION_AVAILABLE"]
            .map(|status| format!("{status} {name}"))
    };
    let planning = [
        "BUILD_REQUEST_RECEIVED",
        "PARTITION_REQUESTED week1",
        "BUILD_REQUEST_PLANNING",
        "PARTITION_SCHEDULED day1",
        "PARTITION_SCHEDULED week1",
        "BUILD_REQUEST_ANALYSIS_COMPLETED",
        "BUILD_REQUEST_EXECUTING",
    ];
    let expected = [&planning.map(String::from)[..], &job("day1"), &job("week1"), &[COMPLETED.into()]].concat();
    assert_eq!(events.iter().map(line).collect::<Vec<_>>(), expected);
    assert_eq!(body(&events[0])["requested_partitions"], json!([{"str": "week1"}]));

    let scheduled = body(find(&events, "JOB_SCHEDULED week1"));
    assert_eq!([&scheduled["job_label"]["label"], &scheduled["config"]], [&json!("//:week"), &week]);
    let run = text(&scheduled["job_run_id"]);
    assert_eq!(log.events(&["--job-run", run]).await.iter().map(line).collect::<Vec<_>>(), job("week1"));
    assert_eq!(std::fs::read_to_string(log.home.path("seen")).unwrap(), format!("north side {run}"));

    let manifest = &body(find(&events, "JOB_COMPLETED week1"))["manifests"][0];
    assert_eq!([&manifest["outputs"], &manifest["task"]["config"]], [&week["outputs"], &week]);
    let second = |event: &Value| event["timestamp"].as_i64().unwrap() / SECOND;
    let [start, end] = ["start_time", "end_time"].map(|field| manifest[field].as_i64().unwrap());
    assert!([second(&events[0]), start, end, second(events.last().unwrap())].is_sorted(), "{manifest}");
}

async fn a_second_build_runs_nothing_and_names_the_first(log: &Log) {
    log.two_weeks();
    let first = log.build(&["week1"]).await;
    let catalog = log.json(&["list"]).await;
    // The third finds DELEGATED as the latest status.
    for _ in 0..2 {
        let request = log.build(&["week1"]).await;
        let story = log.story(&request).await;
        assert_in_order(&story, &["PARTITION_DELEGATED week1", &format!("week1 -> {first}"), COMPLETED]);
        assert!(!story.iter().any(|line| line.contains("day") || line.contains("SCHEDULED")), "{story:#?}");
    }
    assert_eq!(log.built(), ["day1", "day2", "week1"]);
    assert_eq!(log.json(&["list"]).await, catalog);
}

async fn a_rebuilt_day_makes_only_its_week_stale(log: &Log) {
    log.two_weeks();
    log.depend("weeks", &["week1", "week2"]);
    let first = log.build(&["weeks"]).await;
    assert_eq!(log.work_for(&["--force", "day1"]).await, ["day1"]);
    assert_eq!(log.work_for(&["week2"]).await, NONE);

    let request = log.build(&["weeks"]).await;
    assert_eq!(log.built_by(&request), ["week1", "weeks"]);
    let story = log.story(&request).await;
    assert_eq!(
        sorted(story.iter().filter_map(|line| line.strip_prefix("PARTITION_DELEGATED "))),
        ["day1", "day2", "week2"]
    );
    assert_in_order(&story, &[&format!("day2 -> {first}")]);

    assert_eq!(log.work_for(&["weeks"]).await, NONE);
    assert_eq!(log.work_for(&["--force", "week2"]).await, ["week2"]);
    assert_eq!(log.work_for(&["--force", "day3", "weeks"]).await, ["day3", "week2", "weeks"]);
}

async fn data_from_elsewhere_counts_even_from_a_fast_clock(log: &Log) {
    log.depend("day1", &["raw1"]);
    log.depend("week1", &["day1"]);
    assert_contains(&log.start(&["week1"]).fails().await, "raw1");
    for hours in [1, 2] {
        log.append(&[available("raw1", now() + hours * 3600 * SECOND)]).await;
        assert_eq!(log.work_for(&["week1"]).await, ["day1", "week1"]);
        assert_eq!(log.work_for(&["week1", "raw1"]).await, NONE);
    }
}

async fn analyze_and_execute_share_one_request(log: &Log) {
    log.two_weeks();
    log.build(&["day2"]).await;
    let request = uuid();
    let plan = parse(log.run(&["analyze", "week1", "--build-request-id", &request]).await);
    assert_eq!([&plan["label"], &plan["outputs"]], [&json!({"label": "default"}), &json!([{"str": "week1"}])]);
    assert_eq!(list(&plan["nodes"]).iter().map(|it| &it["job"]["label"]).collect::<Vec<_>>(), ["//:day", "//:week"]);
    assert_eq!(log.story(&request).await.last().unwrap(), "BUILD_REQUEST_ANALYSIS_COMPLETED");
    assert_eq!(log.built(), ["day2"]);

    let execute = ["execute", "--json", "--build-request-id", &request];
    let printed = parse(log.feed(&execute, plan.to_string()).await);
    assert_eq!(printed, log.json(&["show", &request]).await);
    assert_eq!(log.built(), ["day1", "day2", "week1"]);
    let story = log.story(&request).await;
    assert_in_order(&story, &["BUILD_REQUEST_RECEIVED", "BUILD_REQUEST_EXECUTING", COMPLETED]);

    assert_contains(&log.feed(&execute, plan.to_string()).await.failure(1), &request);
    assert_contains(&log.run(&["build", "week2", "--build-request-id", &request]).await.failure(1), &request);
    assert_eq!(log.story(&request).await, story);
}

async fn a_plan_is_not_run_again_unless_it_is_forced(log: &Log) {
    log.depend("week1", &["day1"]);
    let plan = log.run(&["analyze", "week1"]).await.success();
    let forced = log.run(&["analyze", "--force", "week1"]).await.success();
    let builder = log.build(&["week1"]).await;

    let state = parse(log.feed(&["execute", "--json"], &plan).await);
    assert_eq!(state["status"], COMPLETED);
    assert_eq!(column(&state["partitions"], "delegated_to"), [&*builder; 2]);
    assert_eq!(log.built(), ["day1", "week1"]);
    log.feed(&["execute"], &forced).await.success();
    assert_eq!(log.built(), ["day1", "week1", "week1"]);

    let by_hand = json!({"nodes": [{"job": {"label": "//:day"}, "config": config("day1", &[])}]});
    log.feed(&["execute"], by_hand.to_string()).await.success();
    assert_eq!(log.built(), ["day1", "day1", "week1", "week1"]);
}

async fn one_run_makes_all_of_a_jobs_outputs(log: &Log) {
    for day in ["day1", "day2"] {
        log.configure(day, json!({"outputs": ["day1", "day2", "day3"]}));
    }
    log.two_weeks();
    assert_eq!(log.work_for(&["week1"]).await, ["nothing", "week1"], "a job without arguments runs too");
    assert_eq!(log.catalog(&[]).await, ["day1", "day2", "day3", "week1"]);
}

#[tokio::test]
async fn an_input_is_built_first_however_its_type_is_spelt() {
    let log = Log::sqlite().await;
    let inputs = json!([
        {"partition_ref": "day1"},
        {"partition_ref": "day2", "dep_type": "QUERY"},
        {"partition_ref": "day3", "dep_type": 1},
        {"partition_ref": "day4", "dep_type_code": 0, "dep_type_name": "query"},
        {"partition_ref": {"str": "day5"}, "dep_type_name": "materialize"},
    ]);
    log.configure("week1", json!({"outputs": ["week1"], "inputs": inputs, "args": ["week1"]}));
    let built = log.built_by(&log.build(&["week1"]).await);
    assert_eq!(sorted(&built[..5]), ["day1", "day2", "day3", "day4", "day5"]);
    assert_eq!(built[5..], ["week1"]);
}

#[tokio::test]
async fn as_many_jobs_run_at_once_as_were_asked_for() {
    let (log, days) = (Log::sqlite().await, ["day1", "day2", "day3", "day4", "day5"]);
    days.iter().for_each(|day| log.close_gate(day));
    let mut request = log.start(&[&["--parallel", "3"], &days[..]].concat());
    eventually("three jobs", async || log.runs().len() >= 3).await;
    days.iter().for_each(|day| log.open_gate(day));
    request.succeeds().await;
    let (mut running, mut most) = (0, 0);
    for line in log.story(&request.id).await {
        running += i32::from(line.starts_with("JOB_RUNNING")) - i32::from(line.starts_with("JOB_COMPLETED"));
        most = most.max(running);
    }
    assert_eq!(most, 3);
}

#[tokio::test]
async fn what_jobs_print_is_shown_only_on_request() {
    let log = Log::sqlite().await;
    log.script("day1", "echo kneading; echo firing >&2");
    for (flags, shown) in [(&[][..], false), (&["--verbose"], true)] {
        let output = log.run(&[&["build", "--force", "--json", "day1"], flags].concat()).await;
        assert_eq!(["kneading", "firing"].map(|word| output.stderr.contains(word)), [shown; 2], "{}", output.stderr);
        assert_eq!(parse(output)["status"], COMPLETED);
    }
}
