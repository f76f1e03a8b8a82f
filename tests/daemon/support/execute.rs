//! A client of the Execution service, which holds every reply to the protocol's rules.

use super::job::{Files, Job, Node};
use super::*;
use bazel_remote_apis::google::longrunning::operations_client::OperationsClient;
use bazel_remote_apis::google::longrunning::{CancelOperationRequest, GetOperationRequest, Operation, operation};
use re::execution_client::ExecutionClient;
pub use re::execution_stage::Value as Stage;
use tonic::Streaming;

/// `google.rpc.PreconditionFailure`
#[derive(Clone, PartialEq, Message)]
pub struct PreconditionFailure {
    #[prost(message, repeated, tag = "1")]
    pub violations: Vec<Violation>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Violation {
    #[prost(string, tag = "1")]
    pub r#type: String,
    #[prost(string, tag = "2")]
    pub subject: String,
    #[prost(string, tag = "3")]
    pub description: String,
}

/// The sorted subjects. Pants insists on exactly one detail, with no other kind of violation.
#[track_caller]
pub fn missing_blobs(status: &bazel_remote_apis::google::rpc::Status) -> Vec<String> {
    assert_eq!(Code::from(status.code), Code::FailedPrecondition, "{}", status.message);
    let [detail] = &status.details[..] else { panic!("expected one detail in {status:?}") };
    assert_eq!(detail.type_url, "type.googleapis.com/google.rpc.PreconditionFailure");
    let violations = PreconditionFailure::decode(&*detail.value).unwrap().violations;
    assert!(violations.iter().all(|violation| violation.r#type == "MISSING"));
    sorted(violations.into_iter().map(|violation| violation.subject))
}

/// An operation at one moment.
#[derive(Clone, Debug)]
pub struct State {
    pub name: String,
    pub metadata: re::ExecuteOperationMetadata,
    pub response: Option<re::ExecuteResponse>,
}

impl State {
    fn of(operation: Operation) -> Self {
        let metadata: re::ExecuteOperationMetadata = unpack(operation.metadata.unwrap(), "ExecuteOperationMetadata");
        let response = operation.result.map(|result| match result {
            operation::Result::Response(response) => unpack(response, "ExecuteResponse"),
            operation::Result::Error(error) => panic!("the error field must not be set: {error:?}"),
        });
        assert_eq!((response.is_some(), metadata.stage() == Stage::Completed), (operation.done, operation.done));
        Self { name: operation.name, metadata, response }
    }

    pub fn stage(&self) -> Stage {
        self.metadata.stage()
    }

    pub fn code(&self) -> Code {
        item_code(&self.response().status)
    }

    #[track_caller]
    pub fn response(&self) -> &re::ExecuteResponse {
        self.response.as_ref().expect("a finished execution")
    }

    /// Of a command that ran to its end, whatever its exit code.
    #[track_caller]
    pub fn result(&self) -> re::ActionResult {
        assert_eq!(self.code(), Code::Ok, "{:?}", self.response().status);
        self.response().result.clone().expect("a result")
    }

    #[track_caller]
    pub fn success(&self) -> re::ActionResult {
        assert_eq!(self.result().exit_code, 0);
        self.result()
    }

    /// Returns the message.
    #[track_caller]
    pub fn failure(&self, code: Code) -> String {
        assert_eq!(self.code(), code, "{:?}", self.response());
        let message = self.response().status.clone().unwrap().message;
        assert!(!message.is_empty(), "{code:?} came without a message");
        message
    }
}

/// An open Execute or WaitExecution call.
pub struct Watch {
    stream: Streaming<Operation>,
    pub latest: State,
}

impl Watch {
    async fn open(mut stream: Streaming<Operation>) -> Result<Self, Status> {
        let first = within("an operation", stream.message()).await?.expect("an operation");
        Ok(Self { stream, latest: State::of(first) })
    }

    pub fn name(&self) -> String {
        self.latest.name.clone()
    }

    pub async fn reach(&mut self, stage: Stage) {
        within(&format!("stage {stage:?}"), async {
            while self.latest.stage() != stage {
                let next = self.stream.message().await.unwrap();
                let next = State::of(next.unwrap_or_else(|| panic!("no stage {stage:?} before {:?}", self.latest)));
                assert_eq!(next.name, self.latest.name);
                self.latest = next;
            }
        })
        .await;
    }

    pub async fn finish(mut self) -> State {
        self.reach(Stage::Completed).await;
        assert_eq!(within("the stream to end", self.stream.message()).await.unwrap(), None);
        self.latest
    }
}

impl Client {
    fn in_instance(&self, name: String) -> String {
        if self.instance.is_empty() { name } else { format!("{}/{name}", self.instance) }
    }

    pub async fn upload(&self, blobs: &[Blob]) {
        let (small, large): (Vec<_>, Vec<_>) = blobs.iter().partition(|blob| blob.data.len() <= 8 * KIB);
        for batch in small.chunks(256) {
            self.function(batch[0].function).put_all(batch.iter().copied()).await;
        }
        for blob in large {
            self.write(finished(&self.in_instance(blob.upload_name()), 0, &blob.data)).await.unwrap();
        }
    }

    /// Uploads nothing.
    pub async fn execute(&self, request: re::ExecuteRequest) -> Result<Watch, Status> {
        let request = self.request(re::ExecuteRequest { instance_name: self.instance.clone(), ..request });
        Watch::open(ExecutionClient::new(self.channel.clone()).execute(request).await?.into_inner()).await
    }

    pub async fn submit_without(&self, job: &Job, absent: &[Blob]) -> Result<Watch, Status> {
        let mut blobs = job.blobs();
        let action_digest = blobs.last().map(|action| action.digest.clone());
        blobs.retain(|blob| !absent.iter().any(|other| other.digest == blob.digest));
        self.upload(&blobs).await;
        self.execute(re::ExecuteRequest { action_digest, ..job.request.clone() }).await
    }

    pub async fn submit(&self, job: &Job) -> Result<Watch, Status> {
        self.submit_without(job, &[]).await
    }

    pub async fn start(&self, job: &Job) -> Watch {
        self.submit(job).await.unwrap()
    }

    pub async fn run(&self, job: &Job) -> State {
        self.start(job).await.finish().await
    }

    /// The result of a job that must succeed.
    pub async fn build(&self, job: &Job) -> re::ActionResult {
        let result = self.run(job).await.result();
        if result.exit_code != 0 {
            let stderr = self.function(job.function).text(&result.stderr_digest).await;
            panic!("{:?} exited with {}: {stderr}", job.command.arguments, result.exit_code);
        }
        result
    }

    /// The standard output of a job that must succeed.
    pub async fn stdout(&self, job: &Job) -> String {
        self.function(job.function).text(&self.build(job).await.stdout_digest).await
    }

    pub async fn wait(&self, name: &str) -> Result<Watch, Status> {
        let request = self.request(re::WaitExecutionRequest { name: name.into() });
        Watch::open(ExecutionClient::new(self.channel.clone()).wait_execution(request).await?.into_inner()).await
    }

    pub async fn state(&self, name: &str) -> State {
        let request = self.request(GetOperationRequest { name: name.into() });
        State::of(OperationsClient::new(self.channel.clone()).get_operation(request).await.unwrap().into_inner())
    }

    pub async fn cancel(&self, name: &str) -> Result<(), Status> {
        let request = self.request(CancelOperationRequest { name: name.into() });
        OperationsClient::new(self.channel.clone()).cancel_operation(request).await.map(drop)
    }

    /// An absent digest reads as the empty blob.
    pub async fn fetch(&self, digest: &Option<re::Digest>) -> Vec<u8> {
        let Some(digest) = digest.clone() else { return Vec::new() };
        if digest.size_bytes > MIB as i64 {
            return self.read(&self.in_instance(format!("blobs/{}/{}", digest.hash, digest.size_bytes))).await.unwrap();
        }
        item_data(&self.batch_read(vec![digest], &[]).await.unwrap()[0])
    }

    pub async fn text(&self, digest: &Option<re::Digest>) -> String {
        String::from_utf8(self.fetch(digest).await).unwrap()
    }

    /// All outputs, with trees unfolded.
    pub async fn download(&self, result: &re::ActionResult, function: Function) -> Files {
        let (client, mut found) = (self.function(function), Files::new());
        let file = async |digest: &Option<re::Digest>, executable, properties: &Option<re::NodeProperties>| {
            let data = client.fetch(digest).await;
            assert_eq!(&Some(Blob::hashed(function, &*data).digest), digest);
            Node::File { data, executable, properties: properties.clone() }
        };
        for it in &result.output_files {
            found.insert(it.path.clone(), file(&it.digest, it.is_executable, &it.node_properties).await);
        }
        found.extend(result.output_symlinks.iter().map(|it| (it.path.clone(), Node::Link(it.target.clone()))));
        for output in &result.output_directories {
            let tree = re::Tree::decode(&*client.fetch(&output.tree_digest).await).unwrap();
            let child = |digest: &Option<re::Digest>| {
                let is_it = |it: &&re::Directory| Some(Blob::hashed(function, it.encode_to_vec()).digest) == *digest;
                tree.children.iter().find(is_it).expect("the tree holds each of its folders")
            };
            let mut pending = vec![(output.path.clone(), tree.root.as_ref().unwrap())];
            while let Some((path, folder)) = pending.pop() {
                assert!(
                    folder.files.is_sorted_by_key(|it| &it.name) && folder.symlinks.is_sorted_by_key(|it| &it.name)
                );
                assert!(folder.directories.is_sorted_by_key(|it| &it.name));
                let below = |name: &str| if path.is_empty() { name.to_owned() } else { format!("{path}/{name}") };
                for it in &folder.files {
                    found.insert(below(&it.name), file(&it.digest, it.is_executable, &it.node_properties).await);
                }
                found.extend(folder.symlinks.iter().map(|it| (below(&it.name), Node::Link(it.target.clone()))));
                pending.extend(folder.directories.iter().map(|it| (below(&it.name), child(&it.digest))));
                if folder.files.len() + folder.symlinks.len() + folder.directories.len() == 0 {
                    found.insert(path, Node::Folder);
                }
            }
        }
        found
    }

    /// The outputs of a job that must succeed.
    pub async fn outputs(&self, job: &Job) -> Files {
        self.download(&self.build(job).await, job.function).await
    }
}
