//! The operator's repositories. Only their objects are used, as alternates of an empty repository of ours, so it does
//! not matter who owns them, and their configuration and hooks are never read.

use super::objects::check_size;
use crate::base::files::AtPath;
use crate::base::git::Id;
use crate::targets::Error;
use bytes::Bytes;
use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

/// The directory with the objects of a repository that is bare, has a work tree, or is a linked work tree. `None` if we
/// cannot read it.
pub fn objects_directory(repository: &Path) -> Option<PathBuf> {
    let dot_git = repository.join(".git");
    let git_directory =
        if dot_git.is_dir() { dot_git } else { path_named_in(&dot_git, "gitdir: ").unwrap_or(repository.into()) };
    let common_directory = path_named_in(&git_directory.join("commondir"), "").unwrap_or(git_directory);
    let objects = common_directory.join("objects").canonicalize().ok()?;
    fs::read_dir(&objects).is_ok().then_some(objects)
}

/// The path that `file` holds after `prefix`. A relative one starts at the file's directory.
fn path_named_in(file: &Path, prefix: &str) -> Option<PathBuf> {
    let text = fs::read_to_string(file).ok()?;
    let path = text.strip_prefix(prefix)?.trim_end();
    Some(file.parent()?.join(path))
}

/// Writes the least that git and justbuild take for a repository, which has the objects of `object_directories`.
pub fn write_git_directory(directory: &Path, object_directories: &[PathBuf]) -> io::Result<()> {
    let mut alternates = Vec::new();
    for path in object_directories {
        alternates.extend(path.as_os_str().as_bytes());
        alternates.push(b'\n');
    }
    fs::create_dir_all(directory.join("refs")).at(directory)?;
    fs::create_dir_all(directory.join("objects/info")).at(directory)?;
    fs::write(directory.join("HEAD"), "ref: refs/heads/main\n").at(directory)?;
    fs::write(directory.join("objects/info/alternates"), alternates).at(directory)
}

/// Reads objects with `git cat-file`. That is started on demand for one call, so that it sees the repositories as they
/// are now.
pub struct RepositoryReader<'a> {
    repositories: &'a [PathBuf],
    empty_repository: PathBuf,
    git: Option<CatFile>,
}

/// A running `git cat-file --batch`. Dropping this ends it.
struct CatFile {
    child: Child,
    requests: ChildStdin,
    replies: BufReader<ChildStdout>,
}

impl Drop for CatFile {
    fn drop(&mut self) {
        if self.child.kill().is_ok() {
            let _ = self.child.wait();
        }
    }
}

/// Quotes a path for GIT_ALTERNATE_OBJECT_DIRECTORIES, where a colon would otherwise end it.
fn quote_for_git(path: &Path) -> String {
    let escaped = path.to_string_lossy().replace('\\', "\\\\").replace('"', "\\\"");
    format!("\"{escaped}\"")
}

fn git_failure(error: io::Error) -> Error {
    Error::Unavailable(format!("cannot read just.repositories with the program git: {error}"))
}

impl<'a> RepositoryReader<'a> {
    pub fn new(repositories: &'a [PathBuf], empty_repository: PathBuf) -> Self {
        Self { repositories, empty_repository, git: None }
    }

    fn start_git(&self) -> io::Result<CatFile> {
        let directories = self.repositories.iter().filter_map(|path| objects_directory(path));
        let alternates: Vec<_> = directories.map(|path| quote_for_git(&path)).collect();
        let mut command = Command::new("git");
        command.args(["cat-file", "--batch"]).env_clear();
        if let Some(path) = std::env::var_os("PATH") {
            command.env("PATH", path);
        }
        command.env("GIT_DIR", &self.empty_repository);
        command.env("GIT_ALTERNATE_OBJECT_DIRECTORIES", alternates.join(":"));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());

        let mut child = command.spawn()?;
        let requests = child.stdin.take().ok_or(io::ErrorKind::BrokenPipe)?;
        let replies = child.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?;
        Ok(CatFile { child, requests, replies: BufReader::new(replies) })
    }

    /// The content of an object. `None` unless there is one of this kind.
    pub fn read(&mut self, kind: &str, id: Id) -> Result<Option<Bytes>, Error> {
        if self.repositories.is_empty() {
            return Ok(None);
        }
        // The process is put back only after its whole reply is read. On each early return it is out of step, and ends.
        let mut git = match self.git.take() {
            Some(git) => git,
            None => self.start_git().map_err(git_failure)?,
        };
        git.requests.write_all(format!("{id}\n").as_bytes()).map_err(git_failure)?;
        let mut header = String::new();
        git.replies.read_line(&mut header).map_err(git_failure)?;

        let words: Vec<_> = header.split_whitespace().collect();
        let found = match words[..] {
            [_id, "missing"] => None,
            [_id, found_kind, _size] if found_kind != kind => return Ok(None),
            [_id, _kind, size] if let Ok(size) = size.parse() => {
                check_size(size)?;
                // A line break follows the content.
                let mut content = vec![0; size as usize + 1];
                git.replies.read_exact(&mut content).map_err(git_failure)?;
                content.pop();
                Some(content.into())
            }
            _ => return Err(git_failure(io::Error::other(format!("it gave up on the object {id}")))),
        };
        self.git = Some(git);
        Ok(found)
    }
}
