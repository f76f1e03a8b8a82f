//! git objects worked out on the client's side, and the calls of the serve endpoint.

pub use crate::support::job::{Files, Node, file, files, link, program};
pub use crate::support::just_serve::*;
pub use crate::support::*;
pub use serde_json::{Value, json};

use sha1::Digest as _;
use std::collections::BTreeMap;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;
use std::{env, fs};

pub const UNKNOWN_ID: &str = "0123456789012345678901234567890123456789";
pub const COMPATIBLE: &str = "just.mode = 'compatible'";

fn native(prefix: &str, kind: &str, data: Vec<u8>) -> Blob {
    let id = sha1::Sha1::new_with_prefix(format!("{kind} {}\0", data.len())).chain_update(&data).finalize();
    let digest = re::Digest { hash: format!("{prefix}{}", const_hex::encode(id)), size_bytes: data.len() as i64 };
    Blob { data, digest, function: Function::Unknown }
}

pub fn git_blob(data: impl Into<Vec<u8>>) -> Blob {
    native("62", "blob", data.into())
}

pub fn raw_tree(data: impl Into<Vec<u8>>) -> Blob {
    native("74", "tree", data.into())
}

pub fn tree_entry(mode: &str, name: &str, object: &Blob) -> Vec<u8> {
    [format!("{mode} {name}\0").into_bytes(), const_hex::decode(object.git_id()).unwrap()].concat()
}

/// Each tree comes after what is in it.
pub fn git_objects(tree: &Files) -> Vec<Blob> {
    let (mut objects, mut entries, mut folders) = (Vec::new(), BTreeMap::new(), BTreeMap::<&str, Files>::new());
    for (path, node) in tree {
        let (mode, data) = match (path.split_once('/'), node.clone()) {
            (Some((folder, rest)), node) => {
                folders.entry(folder).or_default().insert(rest.into(), node);
                continue;
            }
            (None, Node::Folder) => {
                folders.entry(path).or_default();
                continue;
            }
            (None, Node::Link(target)) => ("120000", target.into_bytes()),
            (None, Node::File { data, executable, .. }) => (if executable { "100755" } else { "100644" }, data),
        };
        objects.push(git_blob(data));
        entries.insert(path.clone(), tree_entry(mode, path, objects.last().unwrap()));
    }
    for (name, folder) in folders {
        objects.extend(git_objects(&folder));
        entries.insert(format!("{name}/"), tree_entry("40000", name, objects.last().unwrap()));
    }
    objects.push(raw_tree(entries.into_values().flatten().collect::<Vec<_>>()));
    objects
}

pub fn git_tree(tree: &Files) -> Blob {
    git_objects(tree).pop().unwrap()
}

pub fn tree_id(tree: &Files) -> String {
    git_tree(tree).git_id()
}

/// The same tree in compatible mode. The root comes last.
pub fn directories(tree: &Files) -> Vec<Blob> {
    let mut blobs = job::sh("").with(|job| job.inputs = tree.clone()).blobs();
    blobs.truncate(blobs.len() - 2);
    blobs
}

/// Each kind of entry that git can commit, and names that sort otherwise in git.
pub fn sample() -> Files {
    files([
        ("src/deep/data", file("data")),
        ("src/link", link("deep/data")),
        ("src.txt", file("")),
        ("tool", program("#!/bin/sh\n")),
    ])
}

pub fn below(folder: &str, tree: &Files) -> Files {
    tree.iter().map(|(path, node)| (format!("{folder}/{path}"), node.clone())).collect()
}

pub fn write_files(folder: &Path, tree: &Files) {
    for (path, node) in tree {
        let path = folder.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        match node {
            Node::Folder => fs::create_dir(path).unwrap(),
            Node::Link(target) => symlink(target, path).unwrap(),
            Node::File { data, executable, .. } => {
                fs::write(&path, data).unwrap();
                fs::set_permissions(path, PermissionsExt::from_mode(if *executable { 0o755 } else { 0o644 })).unwrap();
            }
        }
    }
}

/// Says loudly if the program is not installed.
pub fn has_program(name: &str) -> bool {
    let is_there = env::split_paths(&env::var_os("PATH").unwrap_or_default()).any(|it| it.join(name).is_file());
    if !is_there {
        skipped(&format!("{name} is not installed"));
    }
    is_there
}

/// Runs a script in the home folder, and returns its output.
pub async fn shell(home: &Home, script: &str) -> Vec<u8> {
    let mut command = Command::new("/bin/sh");
    command
        .args(["-ec", script])
        .current_dir(home.path(""))
        .env_clear()
        .envs(env::var_os("PATH").map(|it| ("PATH", it)));
    run(&mut command).await.success()
}

/// Commits to the repository in that folder, which is made if need be. Returns the commit.
pub async fn commit(home: &Home, folder: &str, tree: &Files) -> String {
    write_files(&home.path(folder), tree);
    let script = "git init -q; git add -A; git -c user.name=a -c user.email=a@invalid commit -qm a; git rev-parse HEAD";
    String::from_utf8(shell(home, &format!("cd {folder}; {script}")).await).unwrap().trim().into()
}

impl Blob {
    pub fn git_id(&self) -> String {
        self.digest.hash[2..].into()
    }

    /// As justbuild names it when it does not know the size.
    pub fn sizeless(&self) -> Self {
        Self { digest: re::Digest { size_bytes: 0, ..self.digest.clone() }, ..self.clone() }
    }
}

impl Client {
    /// `method` is SERVICE/METHOD.
    pub async fn just<R: Message + Default + 'static>(
        &self,
        method: &str,
        request: impl Message + 'static,
    ) -> Result<R, Status> {
        let mut grpc = tonic::client::Grpc::new(self.channel.clone());
        grpc.ready().await.unwrap();
        let path = format!("/justbuild.just_serve.{method}").parse().unwrap();
        Ok(grpc.unary(self.request(request), path, tonic_prost::ProstCodec::default()).await?.into_inner())
    }

    /// To the native CAS. Returns the tree's id.
    pub async fn put_tree(&self, tree: &Files) -> String {
        for object in git_objects(tree) {
            self.put(&object).await;
        }
        tree_id(tree)
    }

    pub async fn assert_serves_all(&self, blobs: &[Blob]) {
        for blob in blobs {
            self.assert_serves(blob).await;
        }
    }

    pub async fn commit_tree(&self, commit: &str, subdir: &str, sync_tree: bool) -> ServeCommitTreeResponse {
        let request = ServeCommitTreeRequest { commit: commit.into(), subdir: subdir.into(), sync_tree };
        self.just("SourceTree/ServeCommitTree", request).await.unwrap()
    }

    pub async fn archive_tree(&self, request: ServeArchiveTreeRequest) -> Result<String, ArchiveStatus> {
        let reply: ServeArchiveTreeResponse = self.just("SourceTree/ServeArchiveTree", request).await.unwrap();
        assert_eq!((reply.tree.is_empty(), &reply.digest), (reply.status() != ArchiveStatus::Ok, &None));
        if reply.tree.is_empty() { Err(reply.status()) } else { Ok(reply.tree) }
    }

    /// Returns a request for all of it.
    pub async fn put_archive(&self, kind: ArchiveType, data: &[u8]) -> ServeArchiveTreeRequest {
        let blob = git_blob(data);
        self.put(&blob).await;
        let (content, subdir) = (blob.git_id(), ".".into());
        ServeArchiveTreeRequest { content, archive_type: kind as i32, subdir, ..Default::default() }
    }

    pub async fn unpack(&self, kind: ArchiveType, data: &[u8]) -> Result<String, ArchiveStatus> {
        self.archive_tree(self.put_archive(kind, data).await).await
    }

    pub async fn serve_content(&self, id: &str) -> Result<re::Digest, ObjectStatus> {
        let request = ServeContentRequest { content: id.into() };
        let reply: ServeContentResponse = self.just("SourceTree/ServeContent", request).await.unwrap();
        assert_eq!(reply.digest.is_some(), reply.status() == ObjectStatus::Ok);
        reply.digest.clone().ok_or(reply.status())
    }

    pub async fn serve_tree(&self, id: &str) -> Result<re::Digest, ObjectStatus> {
        let reply: ServeTreeResponse =
            self.just("SourceTree/ServeTree", ServeTreeRequest { tree: id.into() }).await.unwrap();
        assert_eq!(reply.digest.is_some(), reply.status() == ObjectStatus::Ok);
        reply.digest.clone().ok_or(reply.status())
    }

    pub async fn check_root(&self, id: &str) -> CheckStatus {
        let request = CheckRootTreeRequest { tree: id.into() };
        self.just::<CheckRootTreeResponse>("SourceTree/CheckRootTree", request).await.unwrap().status()
    }

    pub async fn get_remote_tree(&self, root: &Blob) -> RemoteStatus {
        let request = GetRemoteTreeRequest { digest: Some(root.digest.clone()) };
        self.just::<GetRemoteTreeResponse>("SourceTree/GetRemoteTree", request).await.unwrap().status()
    }

    /// Pushes all else out of a cache of [`SMALL_CACHE`], but for what `renew` uses.
    pub async fn evict_but(&self, renew: impl AsyncFn()) {
        for _ in 0..8 {
            renew().await;
            self.fill(MIB).await;
        }
    }
}

pub const SMALL_CACHE: &str = "cache.max_size = '4MiB'";
