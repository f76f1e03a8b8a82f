//! Feeds mutated paths to the parser of routes.

use super::route::{RESERVED_SEGMENTS, Route};
use crate::base::fuzzing;

#[test]
fn paths() {
    let hash = "ab".repeat(32);
    let samples = [format!("/cas/{hash}"), format!("/a%20b/c/ac/{hash}"), "/kv/a/%ff".into(), "/_ah/api".into()];
    fuzzing::text(&samples, |path| {
        let first_segment = path.trim_start_matches('/').split('/').next().unwrap();
        let is_reserved = RESERVED_SEGMENTS.contains(&first_segment);
        match Route::parse(path) {
            Ok(Route::Blob(hash)) => assert!(!is_reserved && path.ends_with(&format!("cas/{}", hash.hex()))),
            Ok(Route::Action(key)) => {
                assert!(!is_reserved && path.ends_with(&format!("ac/{}", key.hash.hex())));
                assert!(!key.instance.as_str().contains(char::is_control));
            }
            Ok(_) => assert!(is_reserved),
            Err(_) => return false,
        }
        true
    });
}
