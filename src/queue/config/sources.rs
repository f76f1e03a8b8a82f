//! Buildbucket's `.cfg` files, at a path or in a git repository. Reading one waits for the disk.

use super::bucket::{Acl, Bucket, Source};
use super::text::{self, Field};
use crate::base::files::read_text;
use crate::base::text::{decode_file, quote};
use crate::queue::build::Role;
use std::collections::HashSet;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

/// Where a repository has its bucket file. The first of these branches that exists is used.
const BRANCHES: [&str; 2] = ["refs/heads/infra/config", "refs/remotes/origin/infra/config"];
const MAX_FILE_SIZE: u64 = 1 << 20;
/// The roles by the numbers that Buildbucket's .proto file gives them.
const NUMBERED_ROLES: [Role; 3] = [Role::Reader, Role::Scheduler, Role::Writer];

/// Where to find a file that lists buckets.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum BucketFile {
    Plain(PathBuf),
    /// The first of `names` that the repository's branch infra/config has.
    Repository {
        path: PathBuf,
        names: Vec<String>,
    },
}

/// What one revision of a file lists.
pub struct FileContent {
    pub source: Arc<Source>,
    pub buckets: Vec<Arc<Bucket>>,
}

/// One revision of a file, before it is parsed.
struct FileText {
    text: String,
    revision: String,
    url: String,
}

/// Runs git, and returns its output up to one byte over [`MAX_FILE_SIZE`]. `None` if git fails.
fn git(repository: &Path, arguments: &[&str]) -> Result<Option<Vec<u8>>, String> {
    let inner = repository.join(".git");
    let mut command = Command::new("git");
    // A repository that is named with --git-dir may belong to another user.
    command.arg("--git-dir").arg(if inner.exists() { &inner } else { repository }).args(arguments);
    bounded_output(&mut command).map_err(|error| format!("cannot run git: {error}"))
}

fn bounded_output(command: &mut Command) -> io::Result<Option<Vec<u8>>> {
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let mut output = Vec::new();
    if let Some(pipe) = child.stdout.take() {
        pipe.take(MAX_FILE_SIZE + 1).read_to_end(&mut output)?;
    }
    // A command whose output is cut off fails for that reason alone.
    let is_found = child.wait()?.success() || output.len() as u64 > MAX_FILE_SIZE;
    Ok(is_found.then_some(output))
}

fn config_commit(repository: &Path) -> Result<String, String> {
    for branch in BRANCHES {
        if let Some(commit) = git(repository, &["rev-parse", "--verify", "--quiet", branch])? {
            return Ok(String::from_utf8_lossy(&commit).trim().into());
        }
    }
    Err("it is not a git repository with a branch infra/config".into())
}

/// Reads the first of the files `names` that `commit` has.
fn read_from_commit(repository: &Path, commit: String, names: &[String]) -> Result<FileText, String> {
    for name in names {
        let Some(bytes) = git(repository, &["cat-file", "blob", &format!("{commit}:{name}")])? else { continue };
        if bytes.len() as u64 > MAX_FILE_SIZE {
            return Err(format!("{name} is larger than 1 MiB"));
        }
        let url = format!("file://{}#infra/config:{name}", repository.display());
        return Ok(FileText { text: decode_file(&bytes)?, revision: commit, url });
    }
    Err(format!("its branch infra/config has none of {}", names.join(", ")))
}

fn read_plain_file(path: &Path) -> Result<FileText, String> {
    let text = read_text(path).map_err(|error| error.to_string())?;
    let revision = blake3::hash(text.as_bytes()).to_hex()[..40].to_owned();
    Ok(FileText { text, revision, url: format!("file://{}", path.display()) })
}

impl BucketFile {
    pub fn path(&self) -> &Path {
        let (Self::Plain(path) | Self::Repository { path, .. }) = self;
        path
    }

    /// Reads and parses the file. `None` if it is still at `known_revision`.
    pub fn read(&self, known_revision: Option<&str>) -> Result<Option<FileContent>, String> {
        let FileText { text, revision, url } = match self {
            Self::Plain(path) => read_plain_file(path)?,
            Self::Repository { path, names } => {
                let commit = config_commit(path)?;
                if known_revision == Some(&commit) {
                    return Ok(None);
                }
                read_from_commit(path, commit, names)?
            }
        };
        if known_revision == Some(&revision) {
            return Ok(None);
        }
        let source = Arc::new(Source { project: self.project(), url, revision });
        let buckets = buckets(&text, &source)?;
        Ok(Some(FileContent { source, buckets }))
    }

    /// The project is named for the file or the repository.
    fn project(&self) -> String {
        let path = self.path();
        let named = if path.ends_with(".git") { path.parent().unwrap_or(path) } else { path };
        let name = named.file_name().unwrap_or_default().to_string_lossy();
        name.trim_end_matches(".cfg").trim_end_matches(".git").into()
    }
}

fn unknown_field(field: &Field, known: &str) -> String {
    field.error(format_args!("the field {} is not known here; use {known}", quote(&field.name)))
}

/// The buckets in the text of a file.
fn buckets(text: &str, source: &Arc<Source>) -> Result<Vec<Arc<Bucket>>, String> {
    let mut buckets = Vec::new();
    let mut names = HashSet::new();
    for field in text::parse(text)? {
        match &*field.name {
            "buckets" => {}
            "builder_mixins" => continue,
            _ => return Err(unknown_field(&field, "buckets")),
        }
        let mut name = "";
        let mut acls = Vec::new();
        for part in field.message()? {
            match &*part.name {
                "name" => name = part.scalar()?,
                "acls" => acls.push(acl(part)?),
                "swarming" => {}
                _ => return Err(unknown_field(part, "name and acls")),
            }
        }
        if !names.insert(name.to_owned()) {
            return Err(field.error(format_args!("the bucket {} is listed twice", quote(name))));
        }
        buckets.push(Bucket::new(name, acls, source.clone()).map_err(|why| field.error(why))?);
    }
    if !buckets.is_sorted_by_key(|bucket| &bucket.name) {
        tracing::warn!(file = source.url, "the buckets are not sorted by name");
    }
    Ok(buckets)
}

fn acl(field: &Field) -> Result<Acl, String> {
    let mut role = Role::Reader.word();
    let mut group = None;
    let mut identity = None;
    for part in field.message()? {
        match &*part.name {
            "role" => role = part.scalar()?,
            "group" => group = Some(part.scalar()?),
            "identity" => identity = Some(part.scalar()?),
            _ => return Err(unknown_field(part, "role, and group or identity")),
        }
    }
    if let Ok(number) = role.parse::<usize>()
        && let Some(numbered) = NUMBERED_ROLES.get(number)
    {
        role = numbered.word();
    }
    Acl::new(role, group, identity).map_err(|why| field.error(why))
}

#[cfg(test)]
mod fuzz {
    use super::*;
    use crate::base::fuzzing;

    #[test]
    fn bucket_files() {
        let samples = [
            "# Café\nbuckets {\n  name: 'a.try'\n  acls: { role: SCHEDULER, group: \"pot\" \"ters\" }\n}\n",
            "buckets: [<name: \"a\"; acls { role: 2 identity: 'k\\'m' }>, { name: b swarming { tags: [1, 2, 3] } }]",
        ];
        fuzzing::text(&samples, |text| match buckets(text, &Arc::default()) {
            Ok(found) => {
                for shown in found.iter().map(|bucket| bucket.to_text()) {
                    assert_eq!(
                        buckets(&format!("buckets {{ {shown} }}"), &Arc::default()).unwrap()[0].to_text(),
                        shown
                    );
                }
                true
            }
            Err(why) => {
                let line: usize = why.strip_prefix("line ").unwrap().split(':').next().unwrap().parse().unwrap();
                assert!(line <= text.split('\n').count() && why.len() < 8 << 10, "{why}");
                false
            }
        });
    }

    #[test]
    fn a_long_name_is_not_copied_for_each_item_of_its_list() {
        let text = format!("builder_mixins {{ {}: [{}] }}", "n".repeat(10_000), "1,".repeat(5000));
        assert!(fuzzing::bounded(text.as_bytes(), || buckets(&text, &Arc::default())).is_ok());
    }
}
