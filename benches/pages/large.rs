//! Two large builds of one project. The first runs its actions on the client; the second, with another flag, on workers.

use crate::support::Result;
use crate::support::builds::Builds;
use crate::support::client::{ACTIONS_PER_TARGET, Client, check, label};
use crate::support::load::Load;
use crate::support::proto::*;
use crate::support::server::Server;
use futures_util::stream;
use prost::Message;
use prost_types::Any;
use tonic::Streaming;

/// The executions of this many invocations arrive mixed, so that those of the large one lie apart.
pub const MIXED: usize = 4;
const FILES: usize = 1000;
const LINES_PER_EVENT: usize = 20;
const TARGETS_PER_TEST: usize = 5;

messages! {
    Directory { files: Vec<OutputFile> = [message, repeated, tag = "1"], folders: Vec<OutputFile> = [message, repeated, tag = "2"] }
    Compilation { arguments: Vec<String> = [string, repeated, tag = "1"], output: String = [string, tag = "7"] }
    Publish { ordered: Ordered = [message, required, tag = "4"] }
    Ordered {
        stream: StreamId = [message, required, tag = "1"],
        number: i64 = [int64, tag = "2"],
        event: Envelope = [message, required, tag = "3"],
    }
    StreamId { invocation: String = [string, tag = "6"] }
    Envelope { end: Option<Ignored> = [message, optional, tag = "59"], event: Option<Any> = [message, optional, tag = "60"] }
}

/// A string or a message, as the field with this number.
fn field(number: u32, value: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoded = Vec::new();
    prost::encoding::bytes::encode(number, &value.as_ref().to_vec(), &mut encoded);
    encoded
}

fn events(count: usize) -> impl Iterator<Item = Envelope> {
    let event = |id: Vec<u8>, payload: Vec<u8>| {
        let (type_url, value) =
            ("type.googleapis.com/build_event_stream.BuildEvent".into(), [field(1, id), payload].concat());
        Envelope { end: None, event: Some(Any { type_url, value }) }
    };
    let of_target = move |number| {
        let (id, line) = (field(1, label(number)), format!("\x1b[35mwarning:\x1b[0m {:<150}\n", label(number)));
        // Field 1, success, is true; field 5, the status, is PASSED.
        let (built, passed) = ([0x08, 1], [0x28, 1]);
        [
            Some(event(field(16, &id), field(18, field(1, "cc_library rule")))),
            Some(event(field(5, &id), field(8, built))),
            (number % TARGETS_PER_TEST == 0).then(|| event(field(8, &id), field(10, passed))),
            (number % LINES_PER_EVENT == 0)
                .then(|| event(field(2, ""), field(3, field(2, line.repeat(LINES_PER_EVENT))))),
        ]
    };
    let started = event(field(3, ""), field(5, [field(3, "7.7.1"), field(5, "test")].concat()));
    let ending = [
        event(field(9, ""), field(14, field(3, field(1, "SUCCESS")))),
        Envelope { end: Some(Ignored {}), event: None },
    ];
    [started].into_iter().chain((0..count).flat_map(of_target).flatten()).chain(ending)
}

async fn count_acks(mut acks: Streaming<Ignored>, expected: usize) -> Result<()> {
    let mut count = 0;
    while acks.message().await?.is_some() {
        count += 1;
    }
    check(count == expected, "not everything was acknowledged")
}

async fn publish(client: &Client, count: usize) -> Result<()> {
    let stream = StreamId { invocation: client.invocation.tool_invocation_id.clone() };
    let request = |(number, event)| Publish { ordered: Ordered { stream: stream.clone(), number, event } };
    let requests: Vec<_> = (1..).zip(events(count)).map(request).collect();
    let (sent, path) = (requests.len(), "/google.devtools.build.v1.PublishBuildEvent/PublishBuildToolEventStream");
    count_acks(client.exchange(path, stream::iter(requests)).await?, sent).await
}

/// Each action misses and is then stored.
async fn build(server: &Server, flag: &str, count: usize) -> Result<Load> {
    let (load, source) = (Load::connect(server, flag).await?, Blob::new("int main;"));
    let file = |number| OutputFile { name: format!("{number:04}.c"), digest: source.digest.clone() };
    let folder = Blob::of(&Directory { files: (0..FILES).map(file).collect(), folders: Vec::new() });
    let folders = vec![OutputFile { name: "src".into(), digest: folder.digest.clone() }];
    let root = Blob::of(&Directory { files: Vec::new(), folders });
    load.upload(&[source, folder, root.clone()]).await?;
    load.untimed(count, async |client, number| {
        let output = format!("bazel-out/k8-fastbuild/bin/{number}.o");
        let command =
            Blob::of(&Compilation { arguments: ["cc", flag, "-o", &output].map(String::from).into(), output });
        let action =
            Blob::of(&Action { command: command.digest.clone(), input_root: root.digest.clone(), salt: Vec::new() });
        let (op, digest) = (number * ACTIONS_PER_TARGET, action.digest.clone());
        client.miss(op, &digest).await?;
        client.batch_write(op, &[command, action]).await?;
        client.put_result(op, &digest, &ActionResult::default()).await
    })
    .await?;
    publish(&load.clients[0], count).await?;
    Ok(load)
}

/// Returns the ids of the two invocations. Completed actions are numbered from `first` on.
pub async fn build_twice(server: &Server, first: usize, count: usize) -> Result<[String; 2]> {
    let loads = [build(server, "-O1", count).await?, build(server, "-O2", count).await?];
    let (builds, client) = (Builds::recent(), &loads[1].clients[0]);
    let invocation = client.invocation.clone();
    let record = move |number: usize| {
        let mut record = builds.action(first + number);
        if number.is_multiple_of(MIXED) {
            let metadata = RequestMetadata { target_id: label(number / MIXED), ..invocation.clone() };
            record.historical.response.result.metadata.auxiliary[0].value = metadata.encode_to_vec();
        }
        record
    };
    count_acks(client.log(stream::iter((0..count * MIXED).map(record))).await?, count * MIXED).await?;
    Ok(loads.map(|load| load.clients[0].invocation.tool_invocation_id.clone()))
}
