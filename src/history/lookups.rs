//! Reading an invocation's action cache calls back from the log.

use super::event::{self, Event, Lookup, label};
use super::hierarchy::List;
use super::invocation::instance_label;
use super::{Error, History};
use crate::base::text::quote;
use crate::base::time::timestamp;
use crate::proto::buildyard;
use crate::storage::log::{self, Table};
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
                let Some(record) = log.record(log::decode(item?.1.as_ref())?)? else { continue };
                if let (Some(Event::Traffic(traffic)), Some(lookups)) = (Event::of(&record), log.attachment(&record)?) {
                    return Ok(Some((unpack(&lookups).map(|it| shown(&traffic, &it)).collect(), record.sequence + 1)));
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

    /// Gives `visit` each lookup of an invocation in these instances, with its batch. It waits for the disk.
    pub fn each_lookup(
        &self,
        instances: &[String],
        invocation: &str,
        mut visit: impl FnMut(&event::Traffic, &Lookup<'_>),
    ) -> Result<(), Error> {
        let log = &self.store.log;
        for prefix in instances.iter().map(|instance| List::Batches(invocation).prefix(instance)) {
            for item in log.scan(Table::Index, &prefix, b"") {
                let Some(record) = log.record(log::decode(item?.1.as_ref())?)? else { continue };
                if let (Some(Event::Traffic(traffic)), Some(lookups)) = (Event::of(&record), log.attachment(&record)?) {
                    unpack(&lookups).for_each(|lookup| visit(&traffic, &lookup));
                }
            }
        }
        Ok(())
    }
}

/// The lookups in a traffic event's attachment, whose checksum has been verified.
pub fn unpack(packed: &[u8]) -> impl Iterator<Item = Lookup<'_>> {
    let mut reader = bincode::Deserializer::from_slice(packed, bincode::options());
    std::iter::from_fn(move || serde::Deserialize::deserialize(&mut reader).ok())
}

fn shown(traffic: &event::Traffic, lookup: &Lookup<'_>) -> buildyard::Lookup {
    buildyard::Lookup {
        time: timestamp(traffic.began_ms + lookup.after_ms),
        outcome: ["hit", "miss", "stored"][lookup.outcome as usize].into(),
        target: lookup.target.into(),
        mnemonic: traffic.mnemonic(lookup).into(),
        action: lookup.action(),
    }
}
