//! Bazel's compact execution log, written by the field numbers of its spawn.proto.

use super::fixtures::*;

#[derive(Default)]
struct Log {
    data: Vec<u8>,
    count: i64,
}

impl Log {
    /// Returns its id.
    fn add(&mut self, kind: u32, entry: Fields) -> i64 {
        self.count += 1;
        let entry = int(1, self.count).and(kind, entry).0;
        prost::encode_length_delimiter(entry.len(), &mut self.data).unwrap();
        self.data.extend(entry);
        self.count
    }

    fn file(&mut self, path: &str, content: &str) -> i64 {
        self.add(3, file_entry(path, content))
    }

    fn set(&mut self, inputs: &[i64], sets: &[i64]) -> i64 {
        let direct = inputs.iter().fold(Fields::default(), |set, id| set.int(5, *id));
        self.add(6, sets.iter().fold(direct, |set, id| set.int(4, *id)))
    }

    /// An action that ran on the client.
    fn spawn(&mut self, target: &str, job: &Job, inputs: i64, output: i64) {
        let spawn = Fields::default().each(1, &job.command.arguments).int(4, inputs).and(6, int(5, output));
        let spawn = spawn.and(7, target).and(8, "Step").and(11, "linux-sandbox").int(15, 1);
        self.add(7, spawn.and(16, job.blob().digest.encode_to_vec()));
    }
}

fn file_entry(path: &str, content: &str) -> Fields {
    field(1, path).and(2, Blob::new(content).digest.encode_to_vec())
}

async fn hand_in(client: &Client, build: &Build, log: &Blob) {
    let named = tool_log(uploaded("execution_log.binpb.zst", log));
    build.tell(client, [started("build"), finished(0, "SUCCESS"), named, end()]).await;
}

/// A compilation and a link, of which the cache sees no inputs. Returns the log, not yet compressed.
async fn build_two(client: &Client, build: &Build, header: &str, generated: &str, stores: bool) -> Vec<u8> {
    let (mut log, object) = (Log::default(), format!("{header} {generated}"));
    let (header_id, source) = (log.file("glaze.h", header), log.file("glaze.c", "int main;"));
    let folder = log.add(4, field(1, "generated").and(2, file_entry("deep/table.h", generated)));
    let headers = log.set(&[header_id, folder], &[]);
    let (inputs, object_id) = (log.set(&[source], &[headers]), log.file("out/glaze.o", &object));
    let (objects, program) = (log.set(&[object_id], &[]), log.file("out/glaze", &object));
    for (target, output, inputs, output_id) in
        [("//:compile", "out/glaze.o", inputs, object_id), ("//:link", "out/glaze", objects, program)]
    {
        let job = Job::new(&[target])
            .inputs([("all", file(&*object))])
            .outputs(&[output])
            .with(|job| job.action.salt.clear());
        let build = build.making(target, "Step");
        if stores {
            build.cache(client, &job, false).await;
        } else {
            build.on(client).get_result(&job.blob()).await.unwrap_err();
        }
        log.spawn(target, &job, inputs, output_id);
    }
    log.data
}

async fn logged_build(daemon: &Daemon, header: &str, generated: &str, stores: bool) -> Vec<String> {
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let log = Blob::new(compress(&build_two(&client, &build, header, generated, stores).await));
    client.put(&log).await;
    hand_in(&client, &build, &log).await;
    daemon.why(&build).await
}

fn because_of(input: &str) -> [String; 2] {
    [
        format!("//:compile changed: the input `{input}` changed"),
        "after //:link changed: the input `out/glaze.o` changed".into(),
    ]
}

#[tokio::test]
async fn the_log_names_the_inputs_that_the_cache_never_saw() {
    let daemon = Daemon::start().await;
    build_two(&daemon.client().await, &Build::by("priya"), "0", "1", true).await;
    assert_contains(&logged_build(&daemon, "1", "1", true).await[0], "the earlier build lacked");
    assert_eq!(logged_build(&daemon, "2", "1", true).await, because_of("glaze.h"));
    assert_eq!(logged_build(&daemon, "2", "2", true).await, because_of("generated/deep/table.h"));
    // The log alone tells what these were.
    assert_eq!(logged_build(&daemon, "3", "2", false).await, because_of("glaze.h"));
    assert_contains(&logged_build(&daemon, "3", "2", false).await[0], "never built: it has run before");
}

fn uncacheable(target: &str) -> Log {
    let mut log = Log::default();
    log.add(7, field(1, "date").and(7, target).and(8, "Genrule").and(11, "local"));
    log
}

#[tokio::test]
async fn it_lists_what_bazel_never_looks_up_but_only_for_one_who_may_upload() {
    let daemon = Daemon::start().await;
    let (client, log) = (daemon.client().await, Blob::new(compress(&uncacheable("//:stamp").data)));
    client.put(&log).await;
    let [writer, reader] = ["ada", "bo"].map(Build::by);
    hand_in(&client, &writer, &log).await;
    assert_contains(&daemon.reason(&writer).await, "uncacheable: Bazel does not cache it remotely");
    hand_in(&client.token(&daemon.token("reader", "read").await), &reader, &log).await;
    assert_eq!(daemon.why(&reader).await, NOTHING);
}

#[tokio::test]
async fn of_a_broken_log_the_sound_start_counts() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let after_one = |rest: &[u8]| compress(&[&uncacheable("//:first").data, rest].concat());
    let mut tangled = uncacheable("//:first");
    let long = tangled.file(&"a/".repeat(4 * MIB), "");
    let set = tangled.set(&[long, 3, 99], &[3, 1]);
    let outputs = Fields::default().each(6, vec![int(5, long); 100_000]);
    tangled.add(7, outputs.int(4, set).int(15, 1).and(16, field(1, "not hex").int(2, -1)));
    for (case, data, misses) in [
        ("empty", compress(b""), 0),
        ("not zstd", noise(KIB), 0),
        ("cut within an entry", after_one(&[100, 1, 2, 3]), 1),
        ("an entry that is no message", after_one(&[&[2, 0xff, 0xff], &uncacheable("//:second").data[..]].concat()), 2),
        ("an endless length", after_one(&[0xff; 20]), 1),
        ("a second frame that is cut", [after_one(b""), compress(&noise(KIB))[..100].to_vec()].concat(), 1),
        ("sets that name themselves, and a path without end", compress(&tangled.data), 1),
    ] {
        let (build, log) = (Build::by("priya"), Blob::new(data));
        client.put(&log).await;
        hand_in(&client, &build, &log).await;
        assert_eq!(daemon.why(&build).await.len(), misses, "{case}");
    }
    let build = Build::by("priya");
    hand_in(&client, &build, &Blob::new("never uploaded")).await;
    assert_eq!(daemon.why(&build).await, NOTHING);
}
