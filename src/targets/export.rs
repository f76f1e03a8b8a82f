//! What a targets file says of an export target.

use super::sources::Sources;
use super::{Error, Mode, Targets};
use crate::base::git::{self, Id, Kind};
use crate::base::size::{MIB, Size};
use crate::base::text::quote;
use crate::cache::{Digest, Root};
use serde_json::value::RawValue;
use serde_json::{Map, Value};
use std::collections::HashMap;
use std::sync::Arc;

const LARGEST_FILE: u64 = 64 * MIB;

impl Sources<'_> {
    pub(super) fn export(&mut self, root: Id, file: &str, target: &str) -> Result<Map<String, Value>, Error> {
        let wrong = |why: String| Error::Unmet(format!("the targets file {} of the tree {root} {why}", quote(file)));
        let Some((git::Mode::File | git::Mode::Executable, id)) = self.find(root, file)? else {
            return Err(wrong("does not exist".into()));
        };
        let content = self.read(Kind::Blob, id)?;
        if content.len() as u64 > LARGEST_FILE {
            return Err(wrong(format!("is larger than {}", Size(LARGEST_FILE))));
        }
        if content.starts_with(b"\xff\xfe") || content.starts_with(b"\xfe\xff") {
            return Err(wrong("is UTF-16, but justbuild reads only UTF-8".into()));
        }
        let targets: HashMap<String, &RawValue> =
            serde_json::from_slice(content.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&content))
                .map_err(|error| wrong(format!("is not a JSON object: {error}")))?;
        let text = targets.get(target).ok_or_else(|| wrong(format!("has no target {}", quote(target))))?;
        let definition = serde_json::from_str::<Map<_, _>>(text.get()).ok();
        definition
            .filter(|definition| definition.get("type").is_some_and(|name| name == "export"))
            .ok_or_else(|| wrong(format!("has {}, but only export targets are served", quote(target))))
    }
}

impl Targets {
    pub async fn flexible_variables(
        self: &Arc<Self>,
        root: Id,
        file: String,
        target: String,
    ) -> Result<Vec<String>, Error> {
        self.with_sources(move |sources| {
            let names = sources.export(root, &file, &target)?.remove("flexible_config");
            let wrong = |_| Error::Unmet(format!("the flexible_config of {} is not a list of strings", quote(&target)));
            names.map_or(Ok(Vec::new()), serde_json::from_value).map_err(wrong)
        })
        .await
    }

    /// Puts the target's documentation in the CAS.
    pub async fn describe(
        self: &Arc<Self>,
        mode: Mode,
        root: Id,
        file: String,
        target: String,
    ) -> Result<Digest, Error> {
        let mut description = self.with_sources(move |sources| sources.export(root, &file, &target)).await?;
        description.retain(|name, _| ["config_doc", "doc", "flexible_config"].contains(&name.as_str()));
        let mut description = Value::Object(description);
        description.sort_all_objects();
        let digest = self.put_blob(mode, format!("{description:#}").into()).await?;
        self.publish(Root::File(digest)).await.map(|()| digest)
    }
}
