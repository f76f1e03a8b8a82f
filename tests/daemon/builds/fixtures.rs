//! Bazel's events, builds that use the cache, and a reader of pages.

pub use crate::history::fixtures::*;
pub use crate::support::bes::*;
pub use crate::support::job::{Job, file, sh};

pub type Request = PublishBuildToolEventStreamRequest;

pub const PASSED: i64 = 1;
pub const FAILED: i64 = 4;
pub const TABLES: [&str; 5] =
    ["invocation_outcomes", "invocation_targets", "invocation_tests", "invocation_failures", "invocation_details"];

pub fn bazel_event(value: Vec<u8>) -> Event {
    Event::BazelEvent(Any { type_url: "type.googleapis.com/build_event_stream.BuildEvent".into(), value })
}

/// The id and the payload, each with its number.
pub fn bep(id: (u32, Fields), payload: (u32, Fields)) -> Event {
    bazel_event(field(1, field(id.0, id.1)).and(payload.0, payload.1).0)
}

fn plain(id: u32, payload: u32, fields: Fields) -> Event {
    bep((id, Fields::default()), (payload, fields))
}

pub fn started(command: &str) -> Event {
    plain(3, 5, field(3, "7.7.1").and(5, command).and(7, "/home/priya/kiln").and(9, int(1, FEBRUARY_28)))
}

pub fn progress(text: &str) -> Event {
    plain(2, 3, field(2, text))
}

pub fn pattern(pattern: &str) -> Event {
    bep((4, field(1, pattern)), (6, Fields::default()))
}

pub fn command_line(arguments: &[&str]) -> Event {
    plain(11, 12, Fields::default().each(1, arguments))
}

pub fn options(options: &[&str]) -> Event {
    plain(12, 13, Fields::default().each(1, options).each(3, options).each(4, options))
}

fn pairs(items: &[(&str, &str)]) -> Fields {
    Fields::default().each(1, items.iter().map(|(key, value)| field(1, key).and(2, value)))
}

pub fn workspace_status(items: &[(&str, &str)]) -> Event {
    plain(14, 16, pairs(items))
}

pub fn build_metadata(items: &[(&str, &str)]) -> Event {
    plain(24, 26, pairs(items))
}

pub fn configured(label: &str, kind: &str) -> Event {
    bep((16, field(1, label)), (18, field(1, kind)))
}

pub fn built(label: &str) -> Event {
    bep((5, field(1, label)), (8, int(1, 1)))
}

pub fn not_built(label: &str, message: &str) -> Event {
    bep((5, field(1, label)), (8, field(9, field(1, message))))
}

pub fn aborted(label: &str, reason: i64, description: &str) -> Event {
    bep((5, field(1, label)), (4, int(1, reason).and(2, description)))
}

pub fn uploaded(name: &str, blob: &Blob) -> Fields {
    field(1, name).and(2, format!("bytestream://cache.invalid/{YARD}/{}", blob.name()))
}

/// It took 1.5 s.
pub fn test_result(label: &str, status: i64, log: Fields) -> Event {
    let id = field(1, label).int(2, 1).int(3, 2).int(4, 3);
    bep((8, id), (10, field(2, log).int(5, status).and(11, int(1, 1).int(2, 500_000_000))))
}

pub fn test_summary(label: &str, status: i64) -> Event {
    bep((7, field(1, label)), (9, int(5, status)))
}

pub fn failed_action(label: &str, mnemonic: &str, message: &str, stderr: &Blob) -> Event {
    let action = int(2, 1).and(4, uploaded("stderr", stderr)).and(8, mnemonic).and(11, field(1, message));
    bep((6, field(2, label)), (7, action))
}

pub fn metrics(runner: &str) -> Event {
    let runners = [field(1, "total").int(2, 9), field(1, runner).int(2, 4)];
    plain(22, 24, field(1, int(1, 12).int(2, 9).each(6, runners)).and(5, int(2, 90_000)))
}

pub fn tool_log(file: Fields) -> Event {
    plain(20, 23, field(1, file))
}

/// 90 s after the start.
pub fn finished(code: i64, name: &str) -> Event {
    plain(9, 14, field(3, field(1, name).int(2, code)).and(5, int(1, FEBRUARY_28 + 90)))
}

pub fn end() -> Event {
    Event::ComponentStreamFinished(BuildComponentStreamFinished { r#type: 1 })
}

/// A build that says something of each kind, and fails.
pub fn story(log: &Blob) -> Vec<Event> {
    vec![
        started("test"),
        command_line(&["test", "//kiln/..."]),
        options(&["--copt=-O2"]),
        pattern("//kiln/..."),
        progress("\x1b[32mLoading\x1b[0m\n"),
        workspace_status(&[("BUILD_USER", "priya"), ("BUILD_HOST", "bench-7")]),
        build_metadata(&[("BRANCH", "glazes")]),
        configured("//kiln:glaze", "cc_library rule"),
        built("//kiln:glaze"),
        failed_action("//kiln:fire", "CppLink", "undefined symbol", log),
        not_built("//kiln:fire", "linking failed"),
        aborted("//kiln:cool", 7, "not for this platform"),
        configured("//kiln:glaze_test", "cc_test rule"),
        built("//kiln:glaze_test"),
        test_result("//kiln:glaze_test", FAILED, uploaded("test.log", log)),
        test_summary("//kiln:glaze_test", FAILED),
        finished(3, "TESTS_FAILED"),
        progress("Done\n"),
        metrics("remote"),
        end(),
    ]
}

impl Build {
    /// Numbered from 1.
    pub fn requests(&self, events: impl IntoIterator<Item = Event>) -> Vec<Request> {
        let stream =
            StreamId { build_id: self.uri.clone(), component: Component::Tool as i32, invocation_id: self.id.clone() };
        let request = |(sequence_number, event)| Request {
            ordered_build_event: Some(OrderedBuildEvent {
                stream_id: Some(stream.clone()),
                sequence_number,
                event: Some(BuildEvent { event_time: None, event: Some(event) }),
            }),
            project_id: YARD.into(),
        };
        (1..).zip(events).map(request).collect()
    }

    pub async fn tell(&self, client: &Client, events: impl IntoIterator<Item = Event>) {
        client.publish(&self.requests(events)).await.unwrap();
    }

    /// The path of its page, or of a part of that.
    pub fn page(&self, part: &str) -> String {
        format!("/invocations/{}/{part}", escaped(&self.id)).trim_end_matches('/').into()
    }

    /// As a client that runs actions itself. Returns whether it was a hit.
    pub async fn cache(&self, client: &Client, job: &Job, uploads_inputs: bool) -> bool {
        let (client, blobs) = (self.on(client), job.blobs());
        let is_hit = client.get_result(&job.blob()).await.is_ok();
        if !is_hit {
            client.upload(&blobs[if uploads_inputs { 0 } else { blobs.len() - 2 }..]).await;
            client.put_result(&job.blob(), &result_with([])).await.unwrap();
        }
        is_hit
    }
}

pub fn escaped(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string().replace("%2D", "-")
}

impl Client {
    /// In one stream.
    pub async fn publish(&self, requests: &[Request]) -> Result<(), Status> {
        let mut stream = EventStream::open(self);
        stream.publish(requests).await?;
        stream.close().await;
        Ok(())
    }
}

impl Http {
    pub async fn page(&self, path: &str) -> String {
        let reply = self.get(path).await;
        assert_eq!(reply.status, 200, "{path}: {}", reply.text());
        reply.text()
    }
}

/// What lies between each `start` and the next `end`.
pub fn between<'a>(text: &'a str, start: &str, end: &str) -> Vec<&'a str> {
    text.split(start).skip(1).map(|rest| rest.split(end).next().unwrap()).collect()
}

pub fn links(page: &str) -> Vec<String> {
    between(page, " href=\"", "\"").into_iter().map(|link| link.replace("&amp;", "&")).collect()
}

pub fn badges(page: &str) -> Vec<&str> {
    between(page, "class=\"badge ", "<").into_iter().map(|rest| rest.split_once('>').unwrap().1).collect()
}

impl Daemon {
    pub async fn page(&self, path: &str) -> String {
        self.http().page(path).await
    }

    pub async fn console(&self, build: &Build) -> String {
        self.page(&build.page("log.txt")).await
    }

    pub async fn state_of(&self, build: &Build) -> String {
        badges(&self.page(&build.page("details")).await)[0].into()
    }

    /// All that the SQL file has of build events, but their places in the log.
    pub async fn event_rows(&self) -> Vec<Value> {
        let mut all = Vec::new();
        for table in TABLES {
            let mut rows = self.json(&["sql", &format!("SELECT * FROM {table} ORDER BY 1, 2, 3")]).await;
            rows.as_array_mut().unwrap().iter_mut().for_each(|row| _ = row.as_object_mut().unwrap().remove("sequence"));
            all.push(rows);
        }
        all
    }

    /// Each miss as "TARGET CAUSE: REASON; REASON", and with "after" in front if it only follows from another.
    pub async fn why(&self, build: &Build) -> Vec<String> {
        let line = |miss: &Value| {
            let text = |value: &Value| value.as_str().unwrap().to_owned();
            let reasons: Vec<_> = miss["reasons"].as_array().unwrap().iter().map(text).collect();
            let after = if miss["follows"] == 0 { "" } else { "after " };
            format!("{after}{} {}: {}", text(&miss["target"]), text(&miss["cause"]), reasons.join("; "))
        };
        self.json(&["why", &build.id]).await.as_array().unwrap().iter().map(line).collect()
    }

    /// The cause and the reasons of a build's one miss.
    pub async fn reason(&self, build: &Build) -> String {
        let misses = self.why(build).await;
        assert_eq!(misses.len(), 1, "{misses:?}");
        misses[0].split_once(' ').unwrap().1.into()
    }
}
