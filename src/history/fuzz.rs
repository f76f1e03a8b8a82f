//! Mutated correlated invocations ids.

use super::event::{Invocation, label};
use super::invocation::{final_uuid, keepable};
use crate::base::fuzzing;
use crate::proto::raw::RequestMetadata;

const UUID: &str = "0f8fad5b-d9cb-469f-a165-70867728950e";

fn metadata(id: &[u8]) -> RequestMetadata {
    RequestMetadata { correlated_invocations_id: id.to_vec().into(), ..Default::default() }
}

fn invocation(id: &[u8]) -> Invocation {
    Invocation::new("", &metadata(id), &["host".into(), "username".into(), "team".into()])
}

#[test]
fn correlated_ids() {
    fuzzing::bytes(&[format!("ci://ada:secret@box:1/a?team=a%00&team=b#{UUID}"), UUID.to_uppercase()], |id| {
        let invocation = invocation(id);
        let kept = keepable(&metadata(id)).correlated_invocations_id;
        let kept = str::from_utf8(&kept).unwrap();
        for uri in [&invocation.uri, kept] {
            assert!(uri.len() <= 4096 && url::Url::parse(uri).ok().is_none_or(|url| url.password().is_none()), "{uri}");
        }
        for (_, value) in &invocation.scopes {
            assert!(value.len() <= 700 && !value.contains('\0') && label(value) == *value);
        }
        assert!(invocation.correlated.is_empty() || final_uuid(kept) == Some(invocation.correlated.clone()), "{kept}");
        !invocation.correlated.is_empty()
    });
}
