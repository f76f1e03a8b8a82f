//! A build's cache misses, grouped by what [`super::why`] found to be their cause.

use super::why::{CauseCount, Summary};
use super::{Build, Error, Insight, Paged, Window};
use crate::proto::buildyard::Miss;

pub struct MissReport {
    /// How many of all the build's misses have each root cause.
    pub root_causes: Vec<CauseCount>,
    /// How many of all the build's misses only follow from other misses.
    pub followers: u64,
    /// The misses in the window. The window counts misses, not groups.
    pub groups: Paged<MissGroup>,
}

/// Misses with the same cause and the same reasons.
pub struct MissGroup {
    pub cause: String,
    pub reasons: Vec<String>,
    pub misses: Vec<Miss>,
}

impl Insight {
    /// The misses that follow from the miss with the number `root` or, without one, those that are root causes.
    pub async fn misses(&self, build: &Build, root: Option<u64>, window: Window) -> Result<MissReport, Error> {
        let fetched = window.offset..window.offset.saturating_add(window.fetch_limit());
        let Summary { causes, followers, misses } =
            self.sources.why.summary(&build.id, root.unwrap_or(0), fetched).await?;
        let misses = window.cut(misses);
        Ok(MissReport {
            root_causes: causes,
            followers,
            groups: Paged { items: group_by_reasons(misses.items), next_offset: misses.next_offset },
        })
    }
}

/// Each group stands where its first miss did.
fn group_by_reasons(misses: Vec<Miss>) -> Vec<MissGroup> {
    let mut groups = Vec::<MissGroup>::new();
    for miss in misses {
        match groups.iter_mut().find(|group| group.cause == miss.cause && group.reasons == miss.reasons) {
            Some(group) => group.misses.push(miss),
            None => {
                groups.push(MissGroup { cause: miss.cause.clone(), reasons: miss.reasons.clone(), misses: vec![miss] });
            }
        }
    }
    groups
}
