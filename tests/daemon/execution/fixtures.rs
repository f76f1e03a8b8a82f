//! Daemons that execute, and a way to hold an action until the test lets it go.

pub use crate::support::execute::*;
pub use crate::support::job::*;
pub use crate::support::*;
pub use rustix::process::Signal;
pub use serde_json::json;

use rustix::fs::{CWD, FileType, Mode, OFlags};
use std::cell::OnceCell;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};

pub const NOTHING: [&str; 0] = [];
/// Prints something else on each run.
pub const RANDOM: &str = "od -An -N16 -tx1 /dev/urandom";
/// Longer than any test waits, yet it ends by itself if nothing ends it.
pub const HANG: &str = "sleep 100";
pub const ALLOW_WORK: &str = "[auth]\nanonymous = ['read', 'write', 'execute', 'work']";

const STRANGER: u32 = 4242;
const AS_STRANGER: [&str; 4] = ["setpriv", "--reuid=4242", "--regid=4242", "--clear-groups"];

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

pub fn chmod(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// A folder that anyone may use, so that only the sandbox can keep an action out of it.
pub fn open_folder() -> Home {
    let folder = Home::new();
    chmod(folder.path(""), 0o777);
    folder
}

async fn can_sandbox(home: &Home, wrapper: &[&str]) -> bool {
    wrapper_works(home, &[wrapper, &["unshare", "-rmnpf"]].concat()).await
}

/// A home that the unprivileged user owns. It holds the binary, since the checkout may lie where only root may look.
async fn strangers_home() -> Option<Home> {
    let home = Home::new();
    if chown(home.path(""), Some(STRANGER), Some(STRANGER)).is_err() {
        skipped("this root cannot act for another user");
        return None;
    }
    let binary = home.path("buildyard");
    if fs::hard_link(BINARY, &binary).is_err() {
        // `cp` writes the copy, because another test's fork could inherit our descriptor and keep the file busy.
        run(std::process::Command::new("cp").arg(BINARY).arg(&binary)).await.success();
    }
    Some(home.with_binary(binary))
}

/// A daemon, a client of it, and a folder that its actions can read.
pub struct Yard {
    /// Dropped first, so that it does not outlive the daemon.
    worker: Option<Worker>,
    pub daemon: Daemon,
    pub client: Client,
    pub shared: Home,
    wrapper: Vec<&'static str>,
}

impl std::ops::Deref for Yard {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

/// Adds to the keys of `[execution]` what they leave out. Other sections may follow them.
async fn settings_file(keys: &str, shared: &Home) -> String {
    let mut file = String::from("[execution]\n");
    for (key, value) in [
        ("slots", "1".to_owned()),
        // Most trees here are so small that they would get none.
        ("overlay", "true".to_owned()),
        ("sandbox", can_sandbox(shared, &[]).await.to_string()),
        ("read_only_paths", format!("[{:?}]", shared.path(""))),
    ] {
        if !keys.contains(&format!("{key} =")) {
            file += &format!("{key} = {value}\n");
        }
    }
    file + keys
}

impl Yard {
    /// With one slot unless `keys` say otherwise, and unconfined where the machine has no sandbox.
    pub async fn new(keys: &str) -> Self {
        Self::under(&[], Home::new(), keys).await
    }

    pub async fn under(wrapper: &[&'static str], home: Home, keys: &str) -> Self {
        let shared = open_folder();
        home.write("settings.toml", settings_file(keys, &shared).await);
        Self::serve(wrapper.to_vec(), home, shared).await
    }

    async fn serve(wrapper: Vec<&'static str>, home: Home, shared: Home) -> Self {
        let daemon = home.spawn(home.serve_under(&wrapper).arg("--config").arg(home.path("settings.toml"))).await;
        Self { worker: None, client: daemon.client().await, daemon, shared, wrapper }
    }

    /// Without slots, and open to workers.
    pub async fn for_workers(keys: &str) -> Self {
        Self::new(&format!("slots = 0\n{keys}\n{ALLOW_WORK}")).await
    }

    /// One that runs as the current user and, if that is root, one that runs without privileges. Each that this machine
    /// cannot confine is left out and reported as a skip.
    pub async fn sandboxed(keys: &str) -> Vec<Self> {
        Self::sandboxed_with(|_| keys.to_owned()).await
    }

    pub async fn sandboxed_with(keys: impl Fn(&Home) -> String) -> Vec<Self> {
        let mut users = vec![(&[][..], Home::new())];
        if is_root()
            && let Some(home) = strangers_home().await
        {
            users.push((&AS_STRANGER, home));
        }
        let mut yards = Vec::new();
        for (wrapper, home) in users {
            if !can_sandbox(&home, wrapper).await {
                skipped(&format!("no user namespaces, or no way to run the daemon, under {wrapper:?}"));
                continue;
            }
            yards.push(Self::under(wrapper, home.clone(), &keys(&home)).await);
        }
        yards
    }

    /// Sandboxed, unconfined, and through `buildyard worker`.
    pub async fn of_each_kind(keys: &str) -> Vec<Self> {
        let mut yards = Self::sandboxed(keys).await;
        yards.push(Self::new(&format!("sandbox = false\n{keys}")).await);
        let mut remote = Self::for_workers(&keys.replace("slots =", "# slots =")).await;
        remote.worker = Some(remote.worker(remote.daemon.address(), keys, &[]).await);
        yards.push(remote);
        yards
    }

    pub fn has_slots(&self) -> bool {
        self.worker.is_none()
    }

    /// Stops the daemon, waits for something, and starts it again.
    pub async fn restart_after(self, signal: Signal, meanwhile: impl Future<Output = ()>) -> Self {
        let Self { daemon, shared, wrapper, .. } = self;
        let home = if signal == Signal::KILL { daemon.kill().await } else { daemon.stop().await };
        meanwhile.await;
        Self::serve(wrapper, home, shared).await
    }

    pub async fn worker(&self, server: &str, keys: &str, arguments: &[&str]) -> Worker {
        let home = Home::new();
        let mut command = home.command();
        command.args(["worker", "--server", server]).args(arguments).arg("--data-dir").arg(home.data_dir());
        command.arg("--config").arg(home.write("settings.toml", settings_file(keys, &self.shared).await));
        Worker { process: Process::spawn(&mut command), _home: home }
    }

    pub fn gate(&self) -> Gate {
        let path = self.shared.path(&const_hex::encode(noise(8)));
        rustix::fs::mknodat(CWD, &path, FileType::Fifo, Mode::empty(), 0).unwrap();
        chmod(&path, 0o644);
        Gate { path, writer: OnceCell::new() }
    }

    /// Takes up a slot until the gate is opened.
    pub async fn occupy(&self, client: &Client) -> (Gate, Watch) {
        let gate = self.gate();
        let watch = client.start(&gate.job()).await;
        gate.reached().await;
        (gate, watch)
    }

    pub async fn listed(&self, filter: &str) -> Vec<String> {
        self.list("executions", filter).await
    }

    pub async fn has_proc(&self) -> bool {
        let found = self.run(&sh("test -e /proc/self")).await.result().exit_code == 0;
        if !found {
            skipped("a new /proc cannot be mounted here");
        }
        found
    }

    pub async fn assert_works(&self) {
        let job = sh("find . -mindepth 1; cat in >out").inputs([("in", file("fine"))]).outputs(&["out"]);
        let result = self.build(&job).await;
        assert_eq!(self.text(&result.stdout_digest).await, "./in\n");
        assert_eq!(self.download(&result, job.function).await, files([("out", file("fine"))]));
    }

    pub async fn assert_not_cached(&self, job: &Job) {
        assert_refused(self.get_result(&job.blob()).await, Code::NotFound);
    }
}

pub struct Worker {
    pub process: Process,
    _home: Home,
}

/// A FIFO that an action reads from. It has a reader exactly while a process waits there.
pub struct Gate {
    path: PathBuf,
    /// Kept, because closing the last one would end the wait.
    writer: OnceCell<File>,
}

impl Gate {
    /// A shell command that waits here.
    pub fn wait(&self) -> String {
        format!("read _ <{}", self.path.display())
    }

    pub fn job(&self) -> Job {
        sh(format!("{}; {RANDOM}", self.wait()))
    }

    pub fn is_reached(&self) -> bool {
        let writer = rustix::fs::open(&self.path, OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty());
        writer.map(|writer| self.writer.get_or_init(|| writer.into())).is_ok()
    }

    pub async fn reached(&self) {
        eventually("an action to reach its gate", async || self.is_reached()).await;
    }

    pub async fn deserted(&self) {
        eventually("the process at a gate to end", async || !self.is_reached()).await;
    }

    /// Lets one process through.
    pub async fn open(&self) {
        self.reached().await;
        self.writer.get().unwrap().write_all(b"\n").unwrap();
    }
}

impl Drop for Gate {
    /// Frees a process that is still opening the FIFO.
    fn drop(&mut self) {
        self.is_reached();
    }
}

/// One run of a tool, by a user if one is named.
pub fn invocation(user: &str) -> re::RequestMetadata {
    let prefix = if user.is_empty() { String::new() } else { format!("ci://{user}@bench-7/kiln#") };
    re::RequestMetadata {
        tool_details: Some(re::ToolDetails { tool_name: "bazel".into(), ..Default::default() }),
        tool_invocation_id: uuid::Uuid::new_v4().to_string(),
        correlated_invocations_id: format!("{prefix}{}", uuid::Uuid::new_v4()),
        action_mnemonic: "Genrule".into(),
        target_id: "//kiln:glaze".into(),
        ..Default::default()
    }
}

pub fn under(invocation: &re::RequestMetadata) -> String {
    format!("toolInvocationId={}", invocation.tool_invocation_id)
}

pub fn metadata(result: &re::ActionResult) -> re::ExecutedActionMetadata {
    result.execution_metadata.clone().expect("execution metadata")
}

/// The one piece of auxiliary metadata of this type.
#[track_caller]
pub fn auxiliary<T: Message + Default>(result: &re::ActionResult, name: &str) -> T {
    let mut all = metadata(result).auxiliary_metadata;
    all.retain(|any| any.type_url == format!("type.googleapis.com/{name}"));
    assert_eq!(all.len(), 1, "{name}");
    T::decode(&*all[0].value).unwrap()
}

#[track_caller]
pub fn nanoseconds(time: Option<bazel_remote_apis::google::protobuf::Timestamp>) -> i64 {
    let time = time.expect("a timestamp");
    time.seconds * 1_000_000_000 + i64::from(time.nanos)
}
