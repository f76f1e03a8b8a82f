//! Buildbucket's `.cfg` files, at a path or in a git repository. It waits for the disk.

use super::text::{self, Field};
use super::{Acl, Bucket, Source};
use crate::base::files::read_text;
use crate::base::text::{decode_file, quote};
use crate::queue::build::Role;
use std::collections::HashSet;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

const BRANCHES: [&str; 2] = ["refs/heads/infra/config", "refs/remotes/origin/infra/config"];
const LONGEST_FILE: u64 = 1 << 20;

pub type Content = (Arc<Source>, Vec<Arc<Bucket>>);

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Place {
    File(PathBuf),
    Repository { path: PathBuf, names: Vec<String> },
}

fn git(repository: &Path, arguments: &[&str]) -> Result<Option<Vec<u8>>, String> {
    let inner = repository.join(".git");
    let mut git = Command::new("git");
    // Named like this, it may belong to another user.
    git.arg("--git-dir").arg(if inner.exists() { &inner } else { repository }).args(arguments);
    let mut run = || {
        let (mut child, mut output) =
            (git.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?, Vec::new());
        child.stdout.take().map(|pipe| pipe.take(LONGEST_FILE + 1).read_to_end(&mut output)).transpose()?;
        let is_found = child.wait()?.success() || output.len() as u64 > LONGEST_FILE;
        Ok::<_, std::io::Error>(is_found.then_some(output))
    };
    run().map_err(|error| format!("cannot run git: {error}"))
}

impl Place {
    pub fn path(&self) -> &Path {
        let (Self::File(path) | Self::Repository { path, .. }) = self;
        path
    }

    /// `None` if it is still at the revision `known`.
    pub fn read(&self, known: Option<&str>) -> Result<Option<Content>, String> {
        let path = self.path();
        let (text, revision, url) = match self {
            Self::File(_) => {
                let text = read_text(path).map_err(|error| error.to_string())?;
                let revision = blake3::hash(text.as_bytes()).to_hex()[..40].to_owned();
                (text, revision, format!("file://{}", path.display()))
            }
            Self::Repository { names, .. } => {
                let commit_of = |branch: &&str| git(path, &["rev-parse", "--verify", "--quiet", branch]).transpose();
                let commit = BRANCHES
                    .iter()
                    .find_map(commit_of)
                    .ok_or("it is not a git repository with a branch infra/config")??;
                let commit = String::from_utf8_lossy(&commit).trim().to_owned();
                if known == Some(&commit) {
                    return Ok(None);
                }
                let content = |name| git(path, &["cat-file", "blob", &format!("{commit}:{name}")]).transpose();
                let file = names.iter().find_map(|name| Some((content(name)?, name)));
                let (bytes, name) =
                    file.ok_or_else(|| format!("its branch infra/config has none of {}", names.join(", ")))?;
                let bytes = bytes?;
                if bytes.len() as u64 > LONGEST_FILE {
                    return Err(format!("{name} is larger than 1 MiB"));
                }
                (decode_file(&bytes)?, commit, format!("file://{}#infra/config:{name}", path.display()))
            }
        };
        if known == Some(&revision) {
            return Ok(None);
        }
        let named = if path.ends_with(".git") { path.parent().unwrap_or(path) } else { path };
        let name = named.file_name().unwrap_or_default().to_string_lossy();
        let source =
            Arc::new(Source { project: name.trim_end_matches(".cfg").trim_end_matches(".git").into(), url, revision });
        let buckets = buckets(&text, &source)?;
        Ok(Some((source, buckets)))
    }
}

fn unknown(field: &Field, known: &str) -> String {
    field.wrong(format_args!("the field {} is not known here; use {known}", quote(&field.name)))
}

fn buckets(text: &str, source: &Arc<Source>) -> Result<Vec<Arc<Bucket>>, String> {
    let (mut buckets, mut names) = (Vec::new(), HashSet::new());
    for field in text::parse(text)? {
        let (mut name, mut acls) = ("", Vec::new());
        match &*field.name {
            "buckets" => {}
            "builder_mixins" => continue,
            _ => return Err(unknown(&field, "buckets")),
        }
        for part in field.message()? {
            match &*part.name {
                "name" => name = part.scalar()?,
                "acls" => acls.push(acl(part)?),
                "swarming" => {}
                _ => return Err(unknown(part, "name and acls")),
            }
        }
        if !names.insert(name.to_owned()) {
            return Err(field.wrong(format_args!("the bucket {} is listed twice", quote(name))));
        }
        buckets.push(Bucket::new(name, acls, source.clone()).map_err(|why| field.wrong(why))?);
    }
    if !buckets.is_sorted_by_key(|bucket| &bucket.name) {
        tracing::warn!(file = source.url, "the buckets are not sorted by name");
    }
    Ok(buckets)
}

fn acl(field: &Field) -> Result<Acl, String> {
    let (mut role, mut group, mut identity) = (Role::Reader.word(), None, None);
    for part in field.message()? {
        match &*part.name {
            "role" => role = part.scalar()?,
            "group" => group = Some(part.scalar()?),
            "identity" => identity = Some(part.scalar()?),
            _ => return Err(unknown(part, "role, and group or identity")),
        }
    }
    let numbered =
        role.parse().ok().and_then(|number: usize| [Role::Reader, Role::Scheduler, Role::Writer].get(number).copied());
    Acl::new(numbered.map_or(role, |role| role.word()), group, identity).map_err(|why| field.wrong(why))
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
