//! What becomes of a result: the cache, the history and the bill.

use super::fixtures::*;
use crate::support::buildbarn::*;

#[tokio::test]
async fn a_success_is_served_from_the_cache_until_a_forced_run_replaces_it() {
    let (yard, job) = (Yard::new("").await, sh(RANDOM));
    let (first, second) = (yard.run(&job).await, yard.run(&job).await);
    assert_eq!((first.response().cached_result, second.response().cached_result), (false, true));
    assert_eq!(second.success(), first.success());
    assert_eq!(yard.get_result(&job.blob()).await.unwrap(), first.success());

    let forced = yard.run(&job.clone().with(|job| job.request.skip_cache_lookup = true)).await;
    assert!(!forced.response().cached_result);
    assert_ne!(forced.success().stdout_digest, first.success().stdout_digest);
    assert_eq!(yard.get_result(&job.blob()).await.unwrap(), forced.success());

    assert!(!yard.instance("other").run(&job).await.response().cached_result);
}

#[tokio::test]
async fn failures_and_uncacheable_actions_run_each_time() {
    let yard = Yard::new("").await;
    for job in [sh(format!("{RANDOM}; exit 1")), sh(RANDOM).with(|job| job.action.do_not_cache = true)] {
        assert_ne!(yard.run(&job).await.result().stdout_digest, yard.run(&job).await.result().stdout_digest);
        yard.assert_not_cached(&job).await;
    }
}

#[tokio::test]
async fn a_result_carries_its_times_its_caller_its_usage_and_its_cost() {
    let prices = "prices.compute = { currency = 'EUR', per_second = 0.5 }
        prices.licence = { currency = 'USD', per_second = 2 }";
    for yard in Yard::of_each_kind(prices).await {
        let (caller, job) = (invocation("priya"), sh("dd if=/dev/zero of=/dev/null bs=32M count=4; :"));
        let state = yard.with_metadata(&caller).run(&job).await;
        let result = state.success();
        let run = metadata(&result);
        let times = [
            run.queued_timestamp,
            run.worker_start_timestamp,
            run.input_fetch_start_timestamp,
            run.input_fetch_completed_timestamp,
            run.execution_start_timestamp,
            run.execution_completed_timestamp,
            run.output_upload_start_timestamp,
            run.output_upload_completed_timestamp,
            run.worker_completed_timestamp,
        ]
        .map(nanoseconds);
        assert!(times.is_sorted() && times[4] < times[5] && !run.worker.is_empty(), "{run:?}");
        assert_eq!(auxiliary::<re::RequestMetadata>(&result, REQUEST_METADATA), caller);

        let usage: PosixResourceUsage = auxiliary(&result, POSIX_USAGE);
        assert!(usage.maximum_resident_set_size >= 32 * MIB as i64, "in bytes, children included: {usage:?}");
        assert!([usage.user_time, usage.system_time].iter().flatten().any(|time| time.nanos > 0), "{usage:?}");

        let expenses = auxiliary::<MonetaryResourceUsage>(&result, MONETARY_USAGE).expenses;
        assert_eq!(expenses.len(), 2);
        for (name, currency, price) in [("compute", "EUR", 0.5), ("licence", "USD", 2.0)] {
            assert_eq!(expenses[name].currency, currency);
            assert!((expenses[name].cost - price * (times[8] - times[1]) as f64 / 1e9).abs() < 1e-5, "{expenses:?}");
        }

        // A hit is not charged again.
        assert_eq!(yard.with_metadata(&invocation("omar")).run(&job).await.success(), result);
        let charged =
            json!([["priya", "EUR", expenses["compute"].cost, 1], ["priya", "USD", expenses["licence"].cost, 1]]);
        let rows = yard.daemon.costs("username", &[]).await;
        let rows: Vec<_> = rows.as_array().unwrap().iter().filter(|row| row[2] != 0.0).collect();
        assert_eq!(rows.len(), 2, "{rows:?}");
        for (row, expected) in rows.into_iter().zip(charged.as_array().unwrap()) {
            assert_eq!([&row[0], &row[1], &row[3]], [&expected[0], &expected[1], &expected[3]]);
            assert!((row[2].as_f64().unwrap() - expected[2].as_f64().unwrap()).abs() < 1e-6, "{row}");
        }
        assert_eq!(yard.listed(&under(&caller)).await, [state.name]);
    }
}

#[tokio::test]
async fn every_end_is_in_the_history() {
    let yard = Yard::new("").await;
    let client = yard.with_metadata(&invocation("priya"));
    for job in [sh("true"), sh("exit 3"), sh(HANG).timeout(0, 1_000_000)] {
        let state = client.run(&job).await;
        assert_eq!(yard.state(&state.name).await.code(), state.code());
    }
    let rows =
        yard.daemon.sql("SELECT status, status = 'OK' AND exit_code, target FROM actions ORDER BY sequence").await;
    let target = "//kiln:glaze";
    assert_eq!(rows, json!([["OK", 0, target], ["OK", 1, target], ["DEADLINE_EXCEEDED", 0, target]]));
}

#[tokio::test]
async fn a_callers_password_is_in_neither_the_result_nor_the_data_folder() {
    let yard = Yard::new("").await;
    let holds = |bytes: &[u8], word: &str| bytes.windows(word.len()).any(|window| window == word.as_bytes());
    let result = yard.with_metadata(&invocation("priya:hunter2")).build(&sh("true")).await.encode_to_vec();
    assert!(holds(&result, "priya") && !holds(&result, "hunter2"));
    let home = yard.daemon.stop().await;
    for path in disk::files(&home.data_dir()).into_keys() {
        assert!(!holds(&std::fs::read(&path).unwrap(), "hunter2"), "{path:?}");
    }
}
