//! The operator's repositories. Only their objects are used, as alternates of an empty repository of ours, so it does
//! not matter who owns them, and their configuration and hooks are never read.

use super::check_size;
use crate::base::files::AtPath;
use crate::base::git::Id;
use crate::targets::Error;
use bytes::Bytes;
use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

/// For a repository that is bare, has a work tree, or is a linked work tree.
pub fn objects_folder(repository: &Path) -> Option<PathBuf> {
    let named_in = |file: PathBuf, prefix: &str| {
        Some(file.parent()?.join(fs::read_to_string(&file).ok()?.strip_prefix(prefix)?.trim_end()))
    };
    let inner = repository.join(".git");
    let git = if inner.is_dir() { inner } else { named_in(inner, "gitdir: ").unwrap_or(repository.into()) };
    let objects = named_in(git.join("commondir"), "").unwrap_or(git).join("objects");
    objects.canonicalize().ok().filter(|objects| fs::read_dir(objects).is_ok())
}

/// The least that git and justbuild take for a repository, with the objects of these folders.
pub fn write_git_folder(folder: &Path, objects: &[PathBuf]) -> io::Result<()> {
    let write = || {
        ["refs", "objects/info"].iter().try_for_each(|name| fs::create_dir_all(folder.join(name)))?;
        fs::write(folder.join("HEAD"), "ref: refs/heads/main\n")?;
        let lines: Vec<_> = objects.iter().flat_map(|path| [path.as_os_str().as_bytes(), b"\n"]).collect();
        fs::write(folder.join("objects/info/alternates"), lines.concat())
    };
    write().at(folder)
}

/// `git cat-file`, started on demand for one call, so that it sees the repositories as they are now.
pub struct Reader<'a> {
    repositories: &'a [PathBuf],
    empty_repository: PathBuf,
    git: Option<Git>,
}

struct Git {
    child: Child,
    questions: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl Drop for Git {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

impl<'a> Reader<'a> {
    pub fn new(repositories: &'a [PathBuf], empty_repository: PathBuf) -> Self {
        Self { repositories, empty_repository, git: None }
    }

    fn start(&self) -> io::Result<Git> {
        let folders = self.repositories.iter().filter_map(|path| objects_folder(path));
        let quoted =
            folders.map(|path| format!("\"{}\"", path.to_string_lossy().replace('\\', "\\\\").replace('"', "\\\"")));
        let mut child = Command::new("git")
            .args(["cat-file", "--batch"])
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
            .env("GIT_DIR", &self.empty_repository)
            .env("GIT_ALTERNATE_OBJECT_DIRECTORIES", quoted.collect::<Vec<_>>().join(":"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()?;
        let (questions, answers) = child.stdin.take().zip(child.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
        Ok(Git { child, questions, answers: BufReader::new(answers) })
    }

    /// `None` unless there is such an object of this kind.
    pub fn read(&mut self, kind: &str, id: Id) -> Result<Option<Bytes>, Error> {
        if self.repositories.is_empty() {
            return Ok(None);
        }
        let failed = |error| Error::Unavailable(format!("cannot read just.repositories with the program git: {error}"));
        // After a failure it is out of step, and is dropped.
        let (mut git, mut line) = (self.git.take().map_or_else(|| self.start(), Ok).map_err(failed)?, String::new());
        git.questions
            .write_all(format!("{id}\n").as_bytes())
            .and_then(|()| git.answers.read_line(&mut line))
            .map_err(failed)?;
        let found = match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "missing"] => None,
            [_, found, _] if found != kind => return Ok(None),
            [_, _, size] if let Ok(size) = size.parse() => {
                check_size(size)?;
                let mut content = vec![0; size as usize + 1];
                git.answers.read_exact(&mut content).map_err(failed)?;
                content.pop();
                Some(content.into())
            }
            _ => return Err(failed(io::Error::other(format!("it gave up on the object {id}")))),
        };
        self.git = Some(git);
        Ok(found)
    }
}
