//! Reading an invocation's action cache calls back from the log.

use super::event::{self, Event, Lookup, label};
use super::hierarchy::List;
use super::invocation::instance_label;
use super::{Error, History};
use crate::base::text::quote;
use crate::base::time::timestamp;
use crate::proto::buildyard;
use crate::store::{self, Table};
use bincode::Options;
use std::sync::Arc;

impl History {
    /// The lookups in the invocation's first batch from the record `from` on, and where to go on from.
    pub async fn lookups(
        self: &Arc<Self>,
        instance: &str,
        invocation: &str,
        from: u64,
    ) -> Result<Option<(Vec<buildyard::Lookup>, u64)>, Error> {
        let (instance, invocation) = (instance_label(instance), label(invocation));
        self.ask(&self.queries, move |history| {
            let (log, prefix) = (&history.store.log, List::Batches(&invocation).prefix(&instance));
            for item in log.scan(Table::Index, &prefix, &from.to_be_bytes()) {
                let Some(record) = log.record(store::decode(item?.1.as_ref())?)? else { continue };
                if let (Some(Event::Traffic(traffic)), Some(lookups)) = (Event::of(&record), log.attachment(&record)?) {
                    return Ok(Some((unpack(&traffic, &lookups)?, record.sequence + 1)));
                }
            }
            if from == 0 {
                return Err(Error::NotFound(format!(
                    "a lookup by the invocation {} of instance {instance:?}",
                    quote(&invocation)
                )));
            }
            Ok(None)
        })
        .await
    }
}

fn unpack(traffic: &event::Traffic, mut packed: &[u8]) -> Result<Vec<buildyard::Lookup>, store::Error> {
    let mut lookups = Vec::new();
    while !packed.is_empty() {
        let lookup: Lookup<'_> = bincode::options()
            .deserialize_from(&mut packed)
            .map_err(|error| store::Error::Damaged(error.to_string()))?;
        lookups.push(buildyard::Lookup {
            time: timestamp(traffic.began_ms + lookup.after_ms),
            outcome: ["hit", "miss", "stored"][lookup.outcome as usize].into(),
            target: lookup.target.into(),
            mnemonic: traffic.counts.get(lookup.mnemonic).map(|(name, _)| name.clone()).unwrap_or_default(),
            action: format!("{}/{}", const_hex::encode(lookup.hash), lookup.size),
        });
    }
    Ok(lookups)
}
