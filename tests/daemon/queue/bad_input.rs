//! What is refused, and what just is not.

use super::fixtures::*;

fn tags(count: usize) -> Vec<String> {
    (0..count).map(|i| format!("n:{i}")).collect()
}

fn padded(start: &str, length: usize) -> String {
    format!("{start}{}", "x".repeat(length - start.len()))
}

fn object_of(length: usize) -> String {
    padded(r#"{"a":""#, length - 2) + r#""}"#
}

#[tokio::test]
async fn bad_input_changes_nothing() {
    on_both_faces(async |queue| {
        let free = queue.build("free").await;
        let leased = queue.put(json!({"tags": ["builder:a"], "lease_expiration_ts": from_now(HOUR)})).await;
        let expiries = [0, -1, i64::MIN, i64::MAX, from_now(-1000), from_now(2 * HOUR + 600_000)];
        let (bucket, id, holder) = (json!({"bucket": "try"}), json!({"id": free["id"]}), held(&leased, json!({})));
        let bad_tags = json!([["x"], [""], [":x"], ["build_address:a"], ["builder:a", "builder:b"]]);
        let bad_urls =
            json!(["/builds/1", "ci.example", "ftp://ci.example/", "javascript:1", "http://", "http://a/\n"]);
        let bad_json = json!(["{", "{} {}", "{'a': 1}", "[".repeat(5000) + &"]".repeat(5000)]);
        let before = queue.all().await;
        for (methods, base, field, values) in [
            ("put", &bucket, "bucket", json!([null, "", "Try", "a b", "é", "a".repeat(101)])),
            ("put", &bucket, "tags", bad_tags.clone()),
            ("put", &bucket, "parameters_json", json!(["[]", "7", "\"a\""])),
            ("put", &bucket, "parameters_json", bad_json.clone()),
            ("put", &bucket, "client_operation_id", json!(["a/b"])),
            ("put", &bucket, "canary_preference", json!(["SOMETIMES"])),
            ("put", &bucket, "lease_expiration_ts", json!(expiries)),
            ("lease retry", &id, "lease_expiration_ts", json!(expiries)),
            ("lease retry", &id, "lease_duration_ms", json!([0, -1, 2 * HOUR + 1, i64::MAX])),
            ("retry", &id, "client_operation_id", json!(["a/b"])),
            ("cancel", &id, "result_details_json", bad_json.clone()),
            ("heartbeat", &holder, "lease_expiration_ts", json!(expiries)),
            ("heartbeat", &holder, "lease_expiration_ts", json!([null])),
            ("start succeed fail", &holder, "url", bad_urls),
            ("succeed fail", &holder, "result_details_json", bad_json),
            ("succeed fail", &holder, "new_tags", bad_tags),
            ("succeed fail", &holder, "new_tags", json!([["builder:b"], tags(256)])),
            ("fail", &holder, "failure_reason", json!(["TIMEOUT"])),
            ("search peek", &bucket, "max_builds", json!([-1])),
            ("search peek", &bucket, "start_cursor", json!(["nonsense", "é"])),
            ("search peek get_bucket", &bucket, "bucket", json!(["Try"])),
            ("peek", &bucket, "bucket", json!([null])),
            ("search", &bucket, "tag", json!(["x"])),
            ("search", &bucket, "status", json!(["SUCCESS"])),
            ("search", &bucket, "result", json!(["COMPLETED"])),
            ("search", &bucket, "failure_reason", json!(["TIMEOUT"])),
            ("search", &bucket, "cancelation_reason", json!(["BUILD_FAILURE"])),
            ("pause", &bucket, "is_paused", json!([null])),
            ("delete_many_builds", &bucket, "status", json!([null, "COMPLETED", "INCOMPLETE", "ALL"])),
            ("delete_many_builds", &json!({"bucket": "try", "status": "SCHEDULED"}), "tag", json!(["x"])),
        ] {
            for method in methods.split(' ') {
                for value in list(&values) {
                    queue.expect(method, merged(base.clone(), json!({field: value})), INVALID).await;
                }
            }
            assert_eq!(queue.all().await, before, "after a bad {field}");
        }
    })
    .await;
}

#[tokio::test]
async fn each_limit_is_exact() {
    type Make = fn(usize) -> Value;
    on_both_faces(async |queue| {
        let limits: [(&str, &str, usize, Make); 12] = [
            ("put", "tags", 256, |n| json!(tags(n))),
            ("put", "tags", 2048, |n| json!([padded("k:", n)])),
            ("put", "tags", 1024, |n| json!([format!("buildset:{}", "é".repeat(n - 9))])),
            ("put", "parameters_json", MIB, |n| json!(object_of(n))),
            ("put", "client_operation_id", 256, |n| json!(padded("", n))),
            ("put", "lease_duration_ms", 2 * HOUR as usize, |n| json!(n)),
            ("start", "url", 2048, |n| json!(padded(URL, n))),
            ("succeed", "result_details_json", MIB, |n| json!(object_of(n))),
            ("succeed", "new_tags", 256, |n| json!(tags(n))),
            ("put_batch", "builds", 1000, |n| json!(vec![json!({"bucket": "try"}); n])),
            ("cancel_batch", "build_ids", 1000, |n| json!(vec![16; n])),
            ("heartbeat_batch", "heartbeats", 1000, |n| json!(vec![json!({"build_id": 16}); n])),
        ];
        for (method, field, limit, make) in limits {
            let base = match method {
                "put" => json!({"bucket": "try"}),
                "start" | "succeed" => held(&queue.build("leased").await, json!({})),
                _ => json!({}),
            };
            queue.expect(method, merged(base.clone(), json!({field: make(limit + 1)})), INVALID).await;
            queue.expect(method, merged(base, json!({field: make(limit)})), OK).await;
        }
    })
    .await;
}

#[tokio::test]
async fn the_longest_names_and_tags_are_found_again() {
    let (daemon, queue) = start().await;
    let admin = queue.token(&daemon.token("root", "admin").await);
    let (bucket, tag) = (padded("0-9/a_z.", 100), padded("k:\0", 2047));
    let build = admin.put(json!({"bucket": bucket, "tags": [format!("{tag}a")]})).await;
    admin.put(json!({"bucket": bucket[..99], "tags": [format!("{tag}b")]})).await;
    assert_eq!(admin.found("search", json!({"tag": format!("{tag}a")})).await, ids([&build]));
    assert_eq!(admin.found("peek", json!({"bucket": bucket})).await, ids([&build]));
}

#[tokio::test]
async fn wrong_settings_stop_the_start() {
    let acl = |fields| format!("[[queue.buckets]]\nname = 'a'\nacls = [{{ {fields} }}]");
    for (settings, cause) in [
        ("queue.timout = '1h'".into(), "timeout"),
        ("queue.timeout = 'soon'".into(), "soon"),
        ("queue.json_times = 'seconds'".into(), "microseconds"),
        ("[[queue.buckets]]\nname = 'Try'".into(), "Try"),
        (open("[[queue.buckets]]\nname = 'try'"), "twice"),
        (acl("role = 'OWNER', group = 'g'"), "OWNER"),
        (acl("role = 'READER'"), "group"),
        (acl("group = 'g', identity = 'i'"), "identity"),
    ] {
        let home = Home::new();
        let output = run(home.serve().arg("--config").arg(home.write("settings.toml", &settings))).await;
        assert_ne!(output.code, Some(0), "{settings}");
        assert_contains(&output.stderr, cause);
    }
}
