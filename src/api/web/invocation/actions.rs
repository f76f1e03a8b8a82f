//! An invocation's executions and cache lookups.

use super::Invocation;
use crate::api::web::charts::{self, Bar, MOST_BARS};
use crate::api::web::show::{self, Link, ROWS};
use crate::base::background::blocking;
use crate::base::size::Size;
use crate::history::{Lookup, Outcome, Traffic};
use hashbrown::HashMap;
use maud::{Markup, html};
use std::collections::BTreeMap;
use tonic::Status;

type Spans = (Vec<(f64, f64)>, Vec<Bar>);

fn action_link(invocation: &str, traffic: &Traffic, lookup: &Lookup<'_>) -> Link {
    let link = Link::digest("actions", lookup.action()).with("instance", &traffic.invocation.instance);
    link.with("invocation", invocation).with("target", lookup.target).with("mnemonic", traffic.mnemonic(lookup))
}

impl Invocation<'_> {
    /// Folds `state` over the lookups.
    async fn each_lookup<T: Send + 'static>(
        &self,
        mut state: T,
        visit: impl Fn(&mut T, &str, &Traffic, &Lookup<'_>) + Send + 'static,
    ) -> Result<T, Status> {
        let (history, instances, id) = (self.visit.api.history.clone(), self.instances.clone(), self.build.id.clone());
        let fold = move || {
            history
                .each_lookup(&instances, &id, |traffic, lookup| visit(&mut state, &id, traffic, lookup))
                .map(|()| state)
        };
        Ok(blocking(fold).await?)
    }

    pub(super) async fn timeline(&self) -> Result<Markup, Status> {
        let (spans, bars) =
            if self.build.executions > 0 { self.executed_spans().await? } else { self.local_spans().await? };
        Ok(if spans.is_empty() {
            html! {}
        } else {
            charts::timeline(&spans, bars)
        })
    }

    async fn executed_spans(&self) -> Result<Spans, Status> {
        self.read(|connection, id| {
            let query = "SELECT sequence, unixepoch(completed_at, 'subsec'), duration_seconds FROM actions
                WHERE invocation_id = ? AND duration_seconds IS NOT NULL";
            let mut all: Vec<(i64, f64, f64)> = connection.prepare(query)?.query_map([id], |row| row.try_into())?.collect::<Result<_, _>>()?;
            if all.len() > MOST_BARS {
                all.select_nth_unstable_by(MOST_BARS, |a, b| b.2.total_cmp(&a.2));
            }
            let query = "SELECT id, concat_ws(' ', mnemonic, target), exit_code IS NOT 0 OR status != 'OK' FROM actions WHERE sequence = ?";
            let mut statement = connection.prepare(query)?;
            let bars = all.iter().take(MOST_BARS).map(|&(sequence, end, seconds)| {
                let (id, name, has_failed): (String, _, _) = statement.query_row([sequence], |row| row.try_into())?;
                Ok(Bar { span: (end - seconds, end), name, link: Link::to(&["ui", "executions", &id]), has_failed })
            });
            Ok((all.iter().map(|&(_, end, seconds)| (end - seconds, end)).collect(), bars.collect::<rusqlite::Result<_>>()?))
        })
        .await
    }

    /// An action that ran on the client did so between its miss and the storing of its result.
    async fn local_spans(&self) -> Result<Spans, Status> {
        let start = (HashMap::<[u8; 16], u64>::new(), Vec::new(), BTreeMap::new());
        let folded = self.each_lookup(start, |(missed, spans, longest), id, traffic, lookup| {
            let (key, time) =
                (lookup.hash.first_chunk().copied().unwrap_or_default(), traffic.began_ms + lookup.after_ms);
            if lookup.outcome == Outcome::Miss {
                missed.insert(key, time);
            } else if let Some(start) = missed.remove(&key).filter(|_| lookup.outcome == Outcome::Stored) {
                let (span, length) = ((start as f64 / 1e3, time as f64 / 1e3), time.saturating_sub(start));
                spans.push(span);
                if longest.len() < MOST_BARS
                    || longest.first_key_value().is_some_and(|((shortest, _), _)| *shortest < length)
                {
                    let (name, link) =
                        (format!("{} {}", traffic.mnemonic(lookup), lookup.target), action_link(id, traffic, lookup));
                    longest.insert((length, spans.len()), Bar { span, name, link, has_failed: false });
                    (longest.len() > MOST_BARS).then(|| longest.pop_first());
                }
            }
        });
        let (_, spans, longest) = folded.await?;
        Ok((spans, longest.into_values().collect()))
    }

    fn target_filter(&self, tab: &str, more: Markup) -> Markup {
        html! { form.filters action=(self.tab(tab)) { (show::field(self.visit, "target", "Target")) (more) button { "Filter" } } }
    }

    pub(super) async fn executions(&self) -> Result<Markup, Status> {
        type Text = Option<String>;
        type Execution = (String, Text, Text, Text, String, Option<f64>, Option<f64>, Option<f64>, Option<i64>);
        let query = "SELECT id, target, mnemonic, worker,
                iif(cached, 'cached', iif(status != 'OK', status, iif(exit_code = 0, 'succeeded', 'failed'))),
                queued_seconds, duration_seconds, cpu_seconds, peak_memory_bytes
            FROM (SELECT sequence, exit_code IS 0 AND status = 'OK' AS is_sound, duration_seconds AS seconds FROM actions
                WHERE invocation_id = ?1 AND ?2 IN ('', target) ORDER BY 2, 3 DESC, 1 LIMIT 101 OFFSET ?3)
            JOIN actions USING (sequence) ORDER BY is_sound, seconds DESC, sequence";
        let executions: Vec<Execution> = self.rows(query).await?;
        if self.build.executions == 0 {
            return Ok(
                html! { p.nothing { "Nothing was executed here. Actions that ran on the client are among the " a href=(self.tab("lookups")) { "lookups" } "." } },
            );
        }
        let rows = html! {
            @for (id, target, mnemonic, worker, status, queued, seconds, cpu, memory) in executions.iter().take(ROWS as usize) {
                tr {
                    td { (show::badge(status)) }
                    td.wide { a href=(Link::to(&["ui", "executions", id])) { (target.as_deref().unwrap_or(show::short(id))) } }
                    @for text in [mnemonic, worker] { td { (text.as_deref().unwrap_or_default()) } }
                    @for time in [queued, seconds, cpu] { td.number { (time.map(show::duration).unwrap_or_default()) } }
                    td.number { @if let Some(bytes) = memory { (Size(*bytes as u64)) } }
                }
            }
        };
        Ok(html! {
            (self.target_filter("actions", html! {}))
            (show::table(&["Status", "Target", "Mnemonic", "Worker", "#Queued", "#Duration", "#CPU", "#Memory"], rows))
            (show::pager(self.visit, executions.len() as u64 > ROWS))
        })
    }

    pub(super) async fn lookups(&self) -> Result<Markup, Status> {
        const OUTCOMES: [&str; 3] = ["hit", "miss", "stored"];
        let (from, [target, outcome]) =
            (self.visit.number("from"), ["target", "outcome"].map(|name| self.visit.parameter(name).to_owned()));
        let folded = self.each_lookup((0, Vec::new()), move |(count, rows), id, traffic, lookup| {
            let name = OUTCOMES[lookup.outcome as usize];
            if !["", lookup.target].contains(&&*target) || !["", name].contains(&&*outcome) {
                return;
            }
            if (from..from + ROWS).contains(count) {
                let action = lookup.action();
                rows.push(html! { tr {
                    td { (show::badge(name)) }
                    td.wide { a href=(action_link(id, traffic, lookup)) { (if lookup.target.is_empty() { &action } else { lookup.target }) } }
                    td { (traffic.mnemonic(lookup)) }
                    td.mono { (action.get(..12).unwrap_or_default()) }
                    td { (show::time_ms((traffic.began_ms + lookup.after_ms) as i64)) }
                } });
            }
            *count += 1;
        });
        let (count, rows) = folded.await?;
        Ok(html! {
            (self.target_filter("lookups", show::choice(self.visit, "outcome", "Outcome", &OUTCOMES)))
            @if rows.is_empty() { (show::nothing("There are no such lookups.")) }
            @else { (show::table(&["Outcome", "Target", "Mnemonic", "Action", "Time"], html! { @for row in rows { (row) } })) }
            (show::pager(self.visit, count > from + ROWS))
        })
    }
}
