//! Short ways to write the protocol's messages.

use super::{Blob, Code, KIB, WriteRequest, re};
use bazel_remote_apis::google::rpc;

pub use re::batch_read_blobs_response::Response as ReadItem;
pub use re::batch_update_blobs_request::Request as UpdateItem;

pub const ZSTD: i32 = re::compressor::Value::Zstd as i32;

pub fn item(blob: &Blob) -> UpdateItem {
    UpdateItem { digest: Some(blob.digest.clone()), data: blob.data.clone(), compressor: 0 }
}

pub fn zstd_item(blob: &Blob) -> UpdateItem {
    UpdateItem { digest: Some(blob.digest.clone()), data: blob.zstd(), compressor: ZSTD }
}

/// An absent status reads as OK, as it does in every protobuf library.
pub fn item_code(status: &Option<rpc::Status>) -> Code {
    Code::from(status.as_ref().map_or(0, |status| status.code))
}

/// The plain contents of a successful item.
#[track_caller]
pub fn item_data(item: &ReadItem) -> Vec<u8> {
    assert_eq!(item_code(&item.status), Code::Ok, "{:?}", item.status);
    if item.compressor == ZSTD { super::decompress(&item.data) } else { item.data.clone() }
}

/// The messages of a Write that starts at `offset` and does not finish. Only the first carries the name.
pub fn unfinished(name: &str, offset: i64, data: &[u8]) -> Vec<WriteRequest> {
    const PIECE: usize = 64 * KIB;
    (0..data.len().max(1))
        .step_by(PIECE)
        .map(|start| WriteRequest {
            resource_name: if start == 0 { name.to_owned() } else { String::new() },
            write_offset: offset + start as i64,
            finish_write: false,
            data: data[start..data.len().min(start + PIECE)].to_vec(),
        })
        .collect()
}

pub fn finished(name: &str, offset: i64, data: &[u8]) -> Vec<WriteRequest> {
    let mut requests = unfinished(name, offset, data);
    requests.last_mut().unwrap().finish_write = true;
    requests
}

pub fn output_file(path: &str, blob: &Blob) -> re::OutputFile {
    re::OutputFile { path: path.into(), digest: Some(blob.digest.clone()), ..Default::default() }
}

/// A result whose files are named `out/0`, `out/1` and so on.
pub fn result_with<'a>(outputs: impl IntoIterator<Item = &'a Blob>) -> re::ActionResult {
    re::ActionResult {
        output_files: outputs.into_iter().enumerate().map(|(i, blob)| output_file(&format!("out/{i}"), blob)).collect(),
        execution_metadata: Some(re::ExecutedActionMetadata { worker: "tester".into(), ..Default::default() }),
        ..Default::default()
    }
}

pub fn directory(files: &[&Blob], directories: &[&re::Directory]) -> re::Directory {
    let file = |(i, blob): (usize, &&Blob)| re::FileNode {
        name: format!("file{i:06}"),
        digest: Some(blob.digest.clone()),
        ..Default::default()
    };
    let child = |(i, child): (usize, &&re::Directory)| re::DirectoryNode {
        name: format!("dir{i:06}"),
        digest: Some(Blob::of(*child).digest),
    };
    re::Directory {
        files: files.iter().enumerate().map(file).collect(),
        directories: directories.iter().enumerate().map(child).collect(),
        ..Default::default()
    }
}

/// A result that names a blob in each way that Bazel does, and those blobs with their roles.
pub fn result_naming_everything() -> (re::ActionResult, Vec<(&'static str, Blob)>) {
    let [file, top, nested, stdout, stderr] = std::array::from_fn(|_| Blob::random(KIB));
    let child = directory(&[&nested], &[]);
    let tree = Blob::of(&re::Tree { root: Some(directory(&[&top], &[&child])), children: vec![child] });
    let result = re::ActionResult {
        output_directories: vec![re::OutputDirectory {
            path: "tree".into(),
            tree_digest: Some(tree.digest.clone()),
            is_topologically_sorted: true,
            root_directory_digest: None,
        }],
        stdout_digest: Some(stdout.digest.clone()),
        stderr_digest: Some(stderr.digest.clone()),
        ..result_with([&file])
    };
    let blobs = vec![
        ("output file", file),
        ("tree", tree),
        ("file in the tree's root", top),
        ("file deeper in the tree", nested),
        ("stdout", stdout),
        ("stderr", stderr),
    ];
    (result, blobs)
}
