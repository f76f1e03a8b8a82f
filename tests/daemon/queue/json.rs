//! What only the JSON API has.

use super::fixtures::*;

async fn send(http: &Http, verb: &str, path: &str, body: impl AsRef<[u8]>) -> Value {
    let reply = http.send(verb, &format!("{API}/{path}"), body.as_ref()).await;
    assert_contains(reply.header("content-type").unwrap(), "application/json");
    serde_json::from_slice(&reply.success()).unwrap()
}

#[tokio::test]
async fn malformed_requests_are_invalid_input() {
    let (daemon, queue) = start().await;
    let (http, deep) = (daemon.http(), "[".repeat(100_000));
    for (verb, path, body, named) in [
        ("PUT", "builds", &b"{"[..], "JSON"),
        ("PUT", "builds", b"[]", "JSON"),
        ("PUT", "builds", b"{\"bucket\": \"\xff\"}", ""),
        ("PUT", "builds", deep.as_bytes(), "JSON"),
        ("PUT", "builds", b"", "bucket"),
        ("PUT", "builds", br#"{"bucket": 7}"#, "bucket"),
        ("PUT", "builds", br#"{"bucket": "try", "tags": "a:b"}"#, "tags"),
        ("PUT", "builds", br#"{"bucket": "try", "tags": [7]}"#, "tags"),
        ("PUT", "builds", br#"{"bucket": "try", "parameters_json": {}}"#, "parameters_json"),
        ("PUT", "builds", br#"{"bucket": "try", "lease_expiration_ts": "soon"}"#, "lease_expiration_ts"),
        ("PUT", "builds", br#"{"bucket": "try", "pubsub_callback": {"topic": "t"}}"#, "pubsub_callback"),
        ("PUT", "builds/16/retry", br#"{"pubsub_callback": {"topic": "t"}}"#, "pubsub_callback"),
        ("PUT", "builds/batch", br#"{"builds": {}}"#, "builds"),
        ("POST", "builds/16/start", br#"{"lease_key": 1.5}"#, "lease_key"),
        ("GET", "builds/abc", b"", "id"),
        ("GET", "builds/9223372036854775808", b"", "id"),
        ("GET", "search?max_builds=many", b"", "max_builds"),
        ("POST", "buckets/try/pause?is_paused=maybe", b"", "is_paused"),
    ] {
        let error = &send(&http, verb, path, body).await["error"];
        assert_eq!(error["reason"], INVALID, "{path} {:.80}", String::from_utf8_lossy(body));
        assert_contains(text(&error["message"]), named);
    }
    for (verb, path) in [("GET", "nothing"), ("DELETE", "builds/16"), ("GET", "builds/16/cancel")] {
        http.send(verb, &format!("{API}/{path}"), b"").await.refused(404);
    }
    assert!(queue.all().await.is_empty());
}

#[tokio::test]
async fn a_request_may_have_16_mib() {
    let (daemon, _) = start().await;
    let (http, mut body) = (daemon.http(), br#"{"bucket": "try"}"#.to_vec());
    body.resize(16 * MIB, b' ');
    assert_eq!(send(&http, "PUT", "builds", body).await["build"]["bucket"], "try");
    let head = format!("PUT {API}/builds HTTP/1.1\r\nhost: localhost\r\ncontent-length: {}\r\n\r\n", 16 * MIB + 1);
    assert_contains(&http.raw(head.as_bytes()).await, "HTTP/1.1 413");
}

#[tokio::test]
async fn batches_repeat_what_names_each_item() {
    let (_daemon, queue) = start().await;
    let good = json!({"bucket": "try", "client_operation_id": "a", "lease_expiration_ts": from_now(HOUR)});
    let batch = queue.call("put_batch", json!({"builds": [{"client_operation_id": "b", "tags": 1}, 7, good]})).await;
    assert_eq!(reasons(&batch), [INVALID, INVALID, OK]);
    assert_eq!([0, 2].map(|i| text(&batch["results"][i]["client_operation_id"])), ["b", "a"]);

    let (build, expiry) = (&batch["results"][2]["build"], from_now(HOUR).to_string());
    let beat =
        json!({"build_id": number(&build["id"]), "lease_key": build["lease_key"], "lease_expiration_ts": expiry});
    let batch = queue.call("heartbeat_batch", json!({"heartbeats": [beat]})).await;
    assert_eq!(batch, json!({"results": [{"build_id": build["id"], "lease_expiration_ts": expiry}]}));
    let batch = queue.call("cancel_batch", json!({"build_ids": ["x", build["id"]]})).await;
    assert_eq!(reasons(&batch), [INVALID, OK]);
    assert_eq!(batch["results"][1]["build_id"], build["id"]);
}

#[tokio::test]
async fn times_come_in_either_unit_and_go_out_in_the_chosen_one() {
    for (settings, factor) in [("", 1), ("queue.json_times = 'microseconds'", 1000)] {
        let ((daemon, queue), expiry) = (start_on(Home::new(), settings).await, from_now(HOUR));
        for given in [json!(expiry), json!(expiry.to_string()), json!(expiry * 1000), json!(expiry as f64)] {
            let build = queue.put(json!({"lease_expiration_ts": given})).await;
            let by_grpc = Queue::grpc(&daemon).await.get(&build).await;
            assert_eq!(number(&by_grpc["lease_expiration_ts"]), expiry, "{given}");
            for field in ["lease_expiration_ts", "created_ts", "updated_ts", "status_changed_ts"] {
                assert_eq!(number(&build[field]), number(&by_grpc[field]) * factor, "{field}");
            }
        }
    }
}

#[tokio::test]
async fn a_long_search_may_come_as_a_form() {
    let (daemon, queue) = start().await;
    let build = queue.put(json!({"tags": ["a:b c", "d:e"]})).await;
    queue.put(json!({"tags": ["d:e"]})).await;
    let http = daemon.http().with("x-http-method-override", "GET");
    let http = http.with("content-type", "application/x-www-form-urlencoded");
    let page = send(&http, "POST", "search", "tag=a%3Ab+c&tag=d%3Ae&alt=json").await;
    assert_eq!(ids(&list(&page["builds"])), ids([&build]));
}

#[tokio::test]
async fn the_discovery_document_describes_every_method_and_field() {
    let (daemon, queue) = start().await;
    let reply = daemon.http().get("/_ah/api/discovery/v1/apis/buildbucket/v1/rest").await;
    let document: Value = serde_json::from_slice(&reply.success()).unwrap();
    let root = format!("http://{}/_ah/api/", daemon.address());
    assert_has(&document, json!({"rootUrl": root, "servicePath": "buildbucket/v1/"}));
    let methods = "put put_batch get search cancel cancel_batch peek lease start heartbeat heartbeat_batch succeed fail \
        retry reset pause get_bucket delete_many_builds";
    assert_eq!(sorted(document["methods"].as_object().unwrap().keys()), sorted(methods.split(' ')));
    let schema = |reference: &Value| &document["schemas"][text(&reference["$ref"])]["properties"];
    let described = schema(&schema(&document["methods"]["get"]["response"])["build"]);
    for state in ["started", "failed", "canceled"] {
        for field in queue.get(&queue.build(state).await).await.as_object().unwrap().keys() {
            assert!(described[field].is_object(), "{field} is not described");
        }
    }
}
