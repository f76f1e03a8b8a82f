//! What a targets file says of an export target.

use super::sources::{GitObject, Sources};
use super::{Error, Mode, Targets};
use crate::base::git::{self, Id, Kind};
use crate::base::size::{MIB, Size};
use crate::base::text::quote;
use crate::cache::{Digest, Root};
use serde_json::value::RawValue;
use serde_json::{Map, Value};
use std::collections::HashMap;
use std::sync::Arc;

const MAX_TARGETS_FILE_SIZE: u64 = 64 * MIB;
/// The fields of an export target that make up its description.
const DESCRIPTION_FIELDS: [&str; 3] = ["config_doc", "doc", "flexible_config"];

impl Sources<'_> {
    /// The definition of `target` in the targets file at the path `file` of the tree `root`. It must be an export target.
    pub(super) fn export_target(&mut self, root: Id, file: &str, target: &str) -> Result<Map<String, Value>, Error> {
        let unfit = |why: String| Error::Unmet(format!("the targets file {} of the tree {root} {why}", quote(file)));
        let Some(GitObject { mode: git::Mode::File | git::Mode::Executable, id }) = self.find(root, file)? else {
            return Err(unfit("does not exist".into()));
        };
        let content = self.read(Kind::Blob, id)?;
        if content.len() as u64 > MAX_TARGETS_FILE_SIZE {
            return Err(unfit(format!("is larger than {}", Size(MAX_TARGETS_FILE_SIZE))));
        }
        if content.starts_with(b"\xff\xfe") || content.starts_with(b"\xfe\xff") {
            return Err(unfit("is UTF-16, but justbuild reads only UTF-8".into()));
        }
        let json = content.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&content);
        let targets: HashMap<String, &RawValue> =
            serde_json::from_slice(json).map_err(|error| unfit(format!("is not a JSON object: {error}")))?;
        let text = targets.get(target).ok_or_else(|| unfit(format!("has no target {}", quote(target))))?;
        match serde_json::from_str::<Map<String, Value>>(text.get()) {
            Ok(definition) if definition.get("type").is_some_and(|name| name == "export") => Ok(definition),
            _ => Err(unfit(format!("has {}, but only export targets are served", quote(target)))),
        }
    }
}

impl Targets {
    /// The configuration variables that an export target's value may depend on.
    pub async fn flexible_variables(
        self: &Arc<Self>,
        root: Id,
        file: String,
        target: String,
    ) -> Result<Vec<String>, Error> {
        self.with_sources(move |sources| {
            let mut definition = sources.export_target(root, &file, &target)?;
            let Some(names) = definition.remove("flexible_config") else { return Ok(Vec::new()) };
            serde_json::from_value(names).map_err(|_| {
                Error::Unmet(format!("the flexible_config of {} is not a list of strings", quote(&target)))
            })
        })
        .await
    }

    /// Puts an export target's documentation in the CAS.
    pub async fn describe(
        self: &Arc<Self>,
        mode: Mode,
        root: Id,
        file: String,
        target: String,
    ) -> Result<Digest, Error> {
        let mut definition = self.with_sources(move |sources| sources.export_target(root, &file, &target)).await?;
        definition.retain(|name, _| DESCRIPTION_FIELDS.contains(&name.as_str()));
        let mut description = Value::Object(definition);
        description.sort_all_objects();
        let digest = self.put_blob(mode, format!("{description:#}").into()).await?;
        self.upload_to_endpoint(Root::File(digest)).await?;
        Ok(digest)
    }
}
