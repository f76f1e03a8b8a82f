//! Why an invocation missed the cache.

use super::Invocation;
use crate::api::web::show::{self, Link, ROWS};
use crate::base::text::counted;
use crate::insight::why::Summary;
use crate::proto::buildyard::Miss;
use maud::{Markup, html};
use tonic::Status;

const CAUSES_IN_OVERVIEW: usize = 4;
const ACTIONS_IN_OVERVIEW: usize = 3;

impl Invocation<'_> {
    async fn summary(&self, root: u64, from: u64) -> Result<Summary, Status> {
        Ok(self.visit.api.why.summary(&self.build.id, root, from..from + ROWS + 1).await?)
    }

    /// Misses with the same reasons stand together.
    fn causes(&self, misses: &[Miss], most_causes: usize, most_actions: usize) -> Markup {
        let mut groups = Vec::<Vec<&Miss>>::new();
        for miss in misses.iter().take(ROWS as usize) {
            match groups.iter_mut().find(|group| (&group[0].cause, &group[0].reasons) == (&miss.cause, &miss.reasons)) {
                Some(group) => group.push(miss),
                None => groups.push(vec![miss]),
            }
        }
        html! {
            @for group in groups.iter().take(most_causes) {
                div.cause {
                    (show::badge(&group[0].cause))
                    div {
                        @for reason in &group[0].reasons { p { (show::sentence(reason)) } }
                        ul {
                            @for (place, miss) in group.iter().take(most_actions).enumerate() {
                                li {
                                    (self.miss(miss))
                                    @let earlier = &miss.compared_with;
                                    @if !earlier.is_empty() && (place == 0 || *earlier != group[place - 1].compared_with) {
                                        a.faint href=(Link::invocation(earlier)) { "compared with " (show::short(earlier)) }
                                    }
                                }
                            }
                            @if group.len() > most_actions { li { a href=(self.tab("misses")) { "and more" } } }
                        }
                    }
                }
            }
        }
    }

    fn miss(&self, miss: &Miss) -> Markup {
        let name = if miss.target.is_empty() { &miss.action } else { &miss.target };
        let link = Link::digest("actions", &miss.action)
            .with("instance", &miss.instance_name)
            .with("invocation", &self.build.id);
        html! {
            @if miss.action.is_empty() { (name) } @else { a href=(link.with("target", &miss.target).with("mnemonic", &miss.mnemonic)) { (name) } }
            span.faint { (miss.mnemonic) }
            span.faint.mono title=(miss.output) { (miss.output.rsplit('/').next().unwrap_or_default()) }
            @if miss.followers > 0 {
                a href=(self.tab("misses").with("after", miss.number)) { (counted(miss.followers, "more action")) " followed" }
            }
        }
    }

    fn tally(summary: &Summary) -> String {
        let own = summary.causes.iter().map(|(cause, count)| format!("{} {cause}", show::count(*count)));
        let following =
            (summary.followers > 0).then(|| format!("{} following from those", show::count(summary.followers)));
        own.chain(following).collect::<Vec<_>>().join(", ")
    }

    pub(super) async fn top_misses(&self) -> Result<Markup, Status> {
        let summary = self.summary(0, 0).await?;
        Ok(html! {
            @if !summary.misses.is_empty() {
                section.card {
                    div.heading { h2 { "Why it missed the cache" } a href=(self.tab("misses")) { (Self::tally(&summary)) } }
                    (self.causes(&summary.misses, CAUSES_IN_OVERVIEW, ACTIONS_IN_OVERVIEW))
                }
            }
        })
    }

    pub(super) async fn misses(&self) -> Result<Markup, Status> {
        let root = self.visit.number("after");
        let summary = self.summary(root, self.visit.number("from")).await?;
        if summary.causes.is_empty() {
            let text = if self.build.misses == 0 {
                "No action missed the cache."
            } else {
                "The notes on these misses are no longer kept."
            };
            return Ok(show::nothing(text));
        }
        Ok(html! {
            section.card {
                div.heading {
                    @if root == 0 { h2 { "Root causes" } span.faint { (Self::tally(&summary)) } }
                    @else { h2 { "Misses that only follow from another" } a href=(self.tab("misses")) { "Back to the root causes" } }
                }
                (self.causes(&summary.misses, usize::MAX, usize::MAX))
            }
            (show::pager(self.visit, summary.misses.len() as u64 > ROWS))
        })
    }
}
