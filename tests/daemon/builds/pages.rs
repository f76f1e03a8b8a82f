//! The pages: what they show, and that whatever clients sent stays text.

use super::fixtures::*;
use crate::execution::fixtures::Yard;
use crate::partitions::fixtures as data;
use crate::queue::fixtures::{self as queue, Queue};
use std::collections::{BTreeMap, BTreeSet};

/// It would leave an attribute, a text area or a title.
const MARKUP: &str = "\"'></textarea></title><evil x=\"";
const SHOWN: &str = "&lt;evil";
const SCRIPT: &str = "javascript:alert(1)";

/// A daemon with something for every page, and with markup wherever a client can put it.
async fn site() -> (Yard, Build) {
    let yard = Yard::new(&queue::open("prices.compute = { currency = 'EUR', per_second = 1.0 }")).await;
    let (daemon, log, name) = (&yard.daemon, Blob::new(format!("\x1b[31m{MARKUP}")), MARKUP.replace('/', ""));
    let builder = Queue::json(daemon);
    let queued = builder.put(json!({
        "tags": [format!("a:{MARKUP}")], "parameters_json": json!({"a": MARKUP}).to_string(),
        "lease_expiration_ts": queue::from_now(queue::HOUR),
    }));
    let queued = queued.await;
    builder.call("start", queue::held(&queued, json!({"url": "https://ci.example/\"><evil"}))).await;

    let prefix = format!("buildyard://{0}@host/builds/{1}?host={0}#", escaped(MARKUP), queue::text(&queued["id"]));
    let build = Build { id: MARKUP.into(), ..Build::with_prefix(&prefix).making(MARKUP, MARKUP) };
    yard.put(&log).await;
    let events = [
        started(MARKUP),
        pattern(MARKUP),
        command_line(&[MARKUP]),
        progress(&format!("\x1b[1m{MARKUP}\x1b]8;;{SCRIPT}\x07")),
        workspace_status(&[("BUILD_USER", MARKUP), ("BUILD_HOST", MARKUP), (MARKUP, MARKUP)]),
        build_metadata(&[
            ("A", SCRIPT),
            ("B", " JavaScript:alert(1)"),
            ("C", "data:text/html,a"),
            ("D", "https://ci.example/7"),
        ]),
        configured(MARKUP, MARKUP),
        not_built(MARKUP, MARKUP),
        failed_action(MARKUP, MARKUP, MARKUP, &log),
        test_result(MARKUP, FAILED, uploaded("test.log", &log)),
        test_result("//:local", PASSED, field(1, "test.log").and(2, "file:///home/priya/test.log")),
        metrics(MARKUP),
        tool_log(uploaded(MARKUP, &log)),
        finished(1, MARKUP),
        end(),
    ];
    build.tell(&yard, events).await;
    let job =
        Job::new(&["/bin/sh", "-ec", "mkdir -p out/sub; echo \"$0\" | tee \"out/sub/$1\" \"$1.o\"", MARKUP, &name]);
    let inputs = [(&*format!("{name}/{name}"), file(MARKUP)), ("link", job::link(&name))];
    let job = job.inputs(inputs).env(MARKUP.trim_end_matches("=\""), MARKUP).outputs(&[&format!("{name}.o"), "out"]);
    build.on(&yard).get_result(&job.blob()).await.unwrap_err();
    build.on(&yard).build(&job).await;
    let local = build.again();
    local.cache(&yard, &job.with(|job| job.command.arguments.push(MARKUP.into())).timeout(i64::MIN, 0), true).await;
    let reported = Run { worker: MARKUP.into(), ..build.run().costing(&[(MARKUP, "<evil", 1.0)]) };
    yard.log(&[reported, Run { completed: i64::MAX, ..build.run() }]).await;

    let (request, other) = (data::uuid(), data::uuid());
    let delegation =
        json!({"partition_ref": {"str": MARKUP}, "delegated_to_build_request_id": other, "message": MARKUP});
    let events = [
        data::with(
            data::request_event(&request, data::T, "RECEIVED"),
            "requested_partitions",
            json!([{"str": MARKUP}]),
        ),
        data::event(&request, data::T + 1, "delegation", delegation),
        data::request_event(&other, data::T, "EXECUTING"),
        data::with(data::job_event(&other, data::T + 1, &data::uuid(), MARKUP, "FAILED"), "message", MARKUP),
        data::with(data::partition_event(&other, data::T + 2, MARKUP, "AVAILABLE"), "message", MARKUP),
        data::available("day1", data::T),
    ];
    data::Log::at(daemon.home.clone(), &daemon.admin_socket()).append(&events).await;
    eventually("the trends", async || !daemon.page("/ui/trends").await.contains("being made")).await;
    (yard, build)
}

/// A path without its ids.
fn route(link: &str) -> String {
    let parts: Vec<_> = link.split('?').next().unwrap().split('/').skip(1).collect();
    match parts[..] {
        ["invocations", _, tab] => format!("invocation {tab}"),
        ["invocations", _] => "invocation".into(),
        ["ui", "queue", _] => "queued build".into(),
        ["ui", "partitions", part, ..] => format!("partition {part}"),
        ["ui", page, ..] => page.into(),
        _ => "builds".into(),
    }
}

/// Each link that can be reached from the first page, with its content if that is a page.
async fn crawl(http: &Http) -> BTreeMap<String, String> {
    let (mut waiting, mut found) = (vec!["/".to_owned()], BTreeMap::new());
    while let Some(link) = waiting.pop() {
        if found.contains_key(&link) {
            continue;
        }
        let reply = http.get(&link).await;
        assert_eq!(reply.status, 200, "{link}: {}", reply.text());
        let policy = reply.header("content-security-policy").unwrap();
        assert!(
            policy.starts_with("default-src 'none'") && !policy.contains("unsafe") && !policy.contains('*'),
            "{link}"
        );
        assert_eq!(reply.header("x-content-type-options"), Some("nosniff"), "{link}");
        let is_page = reply.header("content-type").unwrap().starts_with("text/html");
        let page = if is_page { reply.text() } else { String::new() };
        waiting.extend(links(&page).into_iter().filter(|link| link.starts_with('/')));
        found.insert(link, page);
    }
    found
}

#[tokio::test]
async fn every_page_is_linked_and_shows_markup_as_text() {
    let (yard, build) = site().await;
    let pages = crawl(&yard.daemon.http()).await;
    for (link, page) in &pages {
        assert!(!page.contains("<evil") && !page.contains('\x1b'), "{link}: {page}");
        for target in links(page).iter().filter(|target| !target.starts_with("https://ci.example/")) {
            assert!(target == "#main" || (target.starts_with('/') && !target.starts_with("//")), "{link} has {target}");
        }
    }
    let routes = |has_markup: bool| -> BTreeSet<_> {
        let main = |page: &str| page.split_once("<main").is_some_and(|(_, main)| main.contains(SHOWN));
        pages.iter().filter(|(_, page)| main(page) == has_markup).map(|(link, _)| route(link)).collect()
    };
    let (with_markup, without) = (routes(true), routes(false));
    let tabs =
        ["actions", "details", "log", "lookups", "misses", "targets", "tests"].map(|tab| format!("invocation {tab}"));
    let others = "actions,builds,executions,invocation,outputs,partition events,partition requests,partitions,queue,\
        queued build,sql,text,trees,trends";
    assert_eq!(sorted(&with_markup), sorted(others.split(',').chain(tabs.iter().map(String::as_str))));
    assert_eq!(
        sorted(without.difference(&with_markup)),
        ["blobs", "icon.svg", "invocation log.txt", "setup", "sign-in", "style.css", "system"]
    );
    let details = &pages[&build.page("details")];
    assert!(details.contains(SCRIPT) && links(details).contains(&"https://ci.example/7".into()));
    assert_contains(&pages[&build.page("log")], "<span class=\"c9 bold\">");
    assert_contains(&pages[&build.page("tests")], "not uploaded");
}

#[tokio::test]
async fn odd_parameters_and_paths_never_fail_the_daemon() {
    const NAMES: &str = "from before after days target outcome user host status correlated instance invocation mnemonic \
        name path at bucket tag cursor graph prefix page partition query";
    let (yard, _) = site().await;
    let http = yard.daemon.http();
    let samples: BTreeMap<_, _> = crawl(&http).await.into_keys().map(|link| (route(&link), link)).collect();
    let (markup, long) = (escaped(MARKUP), "%C3%A9".repeat(400));
    let values = ["-1", "9223372036854775807", "%00%FF%0D%0A%25", &markup, &long];
    for link in samples.values() {
        let (path, query) = link.split_once('?').unwrap_or((link, ""));
        let folder = path.rsplit_once('/').unwrap().0;
        let mut odd = Vec::new();
        for value in values {
            odd.extend([format!("{folder}/{value}?{query}"), format!("{path}/{value}?{query}")]);
            // All at once, but for those that pick what is shown: a page that refuses one would look at no other.
            let picking = ["instance", "at", "bucket", "cursor", "graph", "page", "partition", "status", "tag"];
            let rest = NAMES.split(' ').filter(|name| !picking.contains(name)).map(|name| format!("{name}={value}&"));
            odd.push(format!("{path}?{}{query}", rest.collect::<String>()));
            odd.extend(
                picking
                    .map(|name| format!("{path}?{name}={value}&{query}"))
                    .into_iter()
                    .filter(|_| !path.starts_with("/inv")),
            );
        }
        for link in odd {
            let reply = http.get(&link).await;
            assert!([200, 400, 403, 404].contains(&reply.status), "{link} gave {}: {}", reply.status, reply.text());
            let is_page = reply.header("content-type").unwrap().starts_with("text/html");
            assert!(!is_page || !reply.text().contains("<evil"), "{link}");
        }
    }
    let log = yard.daemon.process.log().join("\n");
    assert!(!log.contains("rebuilding") && !log.contains("anew"), "{log}");
}

#[tokio::test]
async fn an_empty_daemon_shows_the_lines_to_paste_and_says_what_is_not_there() {
    let daemon = Daemon::start().await;
    let (page, printed) = (daemon.page("/").await, daemon.cli(&["setup", "bazel"]).await.text());
    for flag in [
        "--remote_cache=grpc://ADDRESS",
        "--bes_backend=grpc://ADDRESS",
        "--bes_results_url=http://ADDRESS/invocations",
    ] {
        let line = format!("build {}\n", flag.replace("ADDRESS", daemon.address()));
        assert!(page.contains(&line) && printed.contains(&line), "{line}");
    }
    crawl(&daemon.http()).await;
    let (id, absent) = (uuid(), Blob::random(10).id());
    for (path, hint) in [
        (format!("/invocations/{id}"), "may need a moment"),
        (format!("/ui/executions/{id}"), &*id),
        (format!("/ui/actions/{absent}"), "evicted"),
        (format!("/ui/blobs/{absent}"), "evicted"),
        (format!("/ui/text/{absent}"), "evicted"),
        (format!("/ui/trees/{absent}"), "evicted"),
        (format!("/ui/outputs/{absent}"), "evicted"),
        ("/ui/queue/16".into(), "16"),
        ("/ui/queue/latest".into(), "latest"),
        (format!("/ui/partitions/requests/{id}"), &id),
        ("/ui/partitions/events?partition=day9".into(), "day9"),
        ("/ui/nowhere".into(), "/ui/nowhere"),
    ] {
        let page = daemon.http().get(&path).await.refused(404);
        assert!(page.contains(hint) && page.contains("See the latest builds"), "{path}: {page}");
    }
}

#[tokio::test]
async fn blobs_are_downloads_and_evicted_ones_are_shown_as_such() {
    let daemon = Daemon::with_max_size(8 * MIB).await;
    let (client, build, job) = (daemon.client().await, Build::by("priya"), sh("glaze").env("API_TOKEN", "hunter2"));
    let (output, stderr) = (Blob::new("<script>alert(1)</script>"), Blob::new("a warning"));
    client.upload(&[job.blobs(), vec![output.clone(), stderr.clone()]].concat()).await;
    let run = Run { action: job.blob(), ..build.run() };
    let (output_files, stderr_digest) = (vec![output_file("out/a\".html", &output)], Some(stderr.digest));
    let result = Some(re::ActionResult { output_files, stderr_digest, ..run.result() });
    client.log_records(&[run.record_of(re::ExecuteResponse { result, ..Default::default() })]).await;

    let path = format!("/ui/executions/{}", run.uuid);
    let page = daemon.page(&path).await;
    for part in
        ["/bin/sh -ec glaze", "API_TOKEN=&lt;removed&gt;", "a warning", "10.0 s", "1 MiB", "0.25 EUR", "worker-1"]
    {
        assert_contains(&page.replace("1.0 MiB", "1 MiB"), part);
    }
    assert_eq!(badges(&page), ["succeeded"]);
    let link = links(&page).into_iter().find(|link| link.starts_with(&format!("/ui/blobs/{}", output.id()))).unwrap();
    let download = daemon.http().get(&link).await;
    assert_eq!(download.header("content-type"), Some("application/octet-stream"));
    assert_eq!(download.header("content-disposition"), Some("attachment; filename*=UTF-8''a%22%2Ehtml"));
    assert_eq!(download.success(), output.data);

    client.fill(24 * MIB).await;
    let page = daemon.page(&path).await;
    assert_eq!(badges(&page), ["succeeded", "evicted", "evicted", "evicted"], "stderr, the command and the output");
    assert!(!page.contains("/ui/blobs/"));
    assert_contains(&daemon.http().get(&link).await.refused(404), "evicted");
}

/// The links that begin so on each page of a list.
async fn paged(daemon: &Daemon, path: &str, start: &str) -> Vec<Vec<String>> {
    let (mut next, mut pages) = (Some(path.to_owned()), Vec::new());
    while let Some(path) = next {
        let page = daemon.page(&path).await;
        pages.push(
            between(&page, "<tbody>", "</tbody>")
                .into_iter()
                .flat_map(links)
                .filter(|it| it.starts_with(start))
                .collect(),
        );
        next = between(&page, "rel=\"next\"", ">").first().map(|tag| links(tag).remove(0));
    }
    pages
}

#[tokio::test]
async fn builds_are_filtered_and_grouped() {
    let daemon = Daemon::with_settings("history.index_scopes = ['host', 'username', 'team']").await;
    let (client, good) = (daemon.client().await, Build::with_prefix("ci://ada@desk-1/?team=clay&team=glass#"));
    let (bad, running) = (Build::with_prefix("ci://bo@desk-1/?team=glass#"), Build::by("ada"));
    let (gone, quiet) = (Build { uri: String::new(), ..Build::by("") }, good.again());
    good.tell(&client, [started("build"), finished(0, "SUCCESS"), end()]).await;
    bad.tell(&client, [started("build"), finished(1, "BUILD_FAILURE"), end()]).await;
    gone.tell(&client, [started("build"), workspace_status(&[("BUILD_USER", "omar"), ("BUILD_HOST", "desk-2")])]).await;
    let mut stream = EventStream::open(&client);
    stream.publish(&running.requests([started("build")])).await.unwrap();
    quiet.call(&client).await;
    for (filter, builds) in [
        ("", vec![&quiet, &good, &running, &gone, &bad]),
        ("user=ada", vec![&quiet, &good, &running]),
        ("user=ad", vec![]),
        ("user=omar", vec![&gone]),
        ("host=desk-1", vec![&quiet, &good, &bad]),
        ("host=desk-2", vec![&gone]),
        ("scope.team=glass", vec![&quiet, &good, &bad]),
        ("scope.team=clay&status=succeeded", vec![&good]),
        ("status=failed", vec![&bad]),
        ("status=running", vec![&running]),
        ("status=disconnected", vec![&gone]),
        ("status=no+events", vec![&quiet]),
        (&format!("correlated={}", good.correlated.to_uppercase()), vec![&quiet, &good]),
    ] {
        let expected: Vec<_> = builds.iter().map(|build| build.page("")).collect();
        assert_eq!(paged(&daemon, &format!("/ui/builds?{filter}"), "/invocations/").await, [expected], "{filter}");
    }
    assert_contains(&daemon.page("/").await, "2 invocations of");
}

#[tokio::test]
async fn long_lists_are_paged_with_their_filter() {
    let daemon = Daemon::start().await;
    let (client, big) = (daemon.client().await, Build::by("omar"));
    let builds: Vec<_> = (0..120).map(|number| Build::by(["ada", "bo"][number % 2])).collect();
    client.log(&builds.iter().map(Build::run).collect::<Vec<_>>()).await;
    let pages = paged(&daemon, "/ui/builds?user=ada", "/invocations/").await;
    assert_eq!(pages.iter().map(Vec::len).collect::<Vec<_>>(), [50, 10]);
    assert_eq!(sorted(pages.concat()), sorted(builds.iter().step_by(2).map(|build| build.page(""))));

    let labels: Vec<_> = (0..230).map(|number| format!("//kiln:{}", number % 2)).collect();
    let mut runs: Vec<_> = labels.iter().map(|label| big.making(label, "Step").run()).collect();
    runs[229].exit_code = 1;
    client.log(&runs).await;
    for label in &labels {
        big.making(label, "Step").call(&client).await;
    }
    let targets = (0..229).map(|number| built(&format!("//kiln:a{number}")));
    big.tell(&client, targets.chain([not_built("//kiln:z", "no")])).await;
    for (tab, start, lengths, first) in [
        ("actions", "/ui/executions/", &[100, 100, 30][..], &*runs[229].uuid),
        ("actions?target=//kiln:0", "/ui/executions/", &[100, 15], &runs[0].uuid),
        ("lookups?target=//kiln:1&outcome=miss", "/ui/actions/", &[100, 15], "kiln%3A1"),
        ("targets", "/invocations/", &[100, 100, 30], "kiln%3Az"),
        ("targets?target=a22", "/invocations/", &[10], "kiln%3Aa22"),
    ] {
        let pages = paged(&daemon, &big.page(tab), start).await;
        assert_eq!(pages.iter().map(Vec::len).collect::<Vec<_>>(), lengths, "{tab}");
        assert_eq!(BTreeSet::from_iter(pages.concat()).len(), lengths.iter().sum::<usize>(), "{tab}");
        assert_contains(&pages[0][0], first);
    }
}
