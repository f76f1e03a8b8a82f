//! Reading an invocation's action cache calls back from the log.

use super::event::{Event, Lookup, Outcome, Traffic, label};
use super::invocation::instance_label;
use super::{Error, History, index};
use crate::base::text::quote;
use crate::base::time::timestamp;
use crate::proto::buildyard;
use crate::storage::log::{self, DecodeError, Log, Record};
use bincode::Options;
use bytes::Bytes;
use std::sync::Arc;

/// The lookups of one traffic event, as callers see them.
pub struct LookupBatch {
    pub lookups: Vec<buildyard::Lookup>,
    /// The record from which to look for the next batch.
    pub next_record: u64,
}

/// A traffic event that has lookups.
struct StoredBatch {
    record: Record,
    traffic: Box<Traffic>,
    packed_lookups: Bytes,
}

impl StoredBatch {
    /// `None` if retention has removed the record `sequence` meanwhile, or its body is damaged.
    fn read(log: &Log, sequence: u64) -> Result<Option<Self>, log::Error> {
        let Some(record) = log.record(sequence)? else { return Ok(None) };
        let Some(Event::Traffic(traffic)) = Event::of(&record) else { return Ok(None) };
        let Some(packed_lookups) = log.attachment(&record)? else { return Ok(None) };
        Ok(Some(Self { record, traffic, packed_lookups }))
    }

    fn lookups(&self) -> impl Iterator<Item = Lookup<'_>> {
        unpack(&self.record, &self.packed_lookups)
    }
}

impl History {
    /// The lookups in the invocation's first batch from the record `from` on.
    pub async fn lookups(
        self: &Arc<Self>,
        instance: &str,
        invocation: &str,
        from: u64,
    ) -> Result<Option<LookupBatch>, Error> {
        let instance = instance_label(instance);
        let invocation = label(invocation);
        self.ask(&self.queries, move |history| {
            let log = &history.store.log;
            for row in index::lookup_batches(&instance, &invocation).scan_from(log, from) {
                if let Some(batch) = StoredBatch::read(log, row?.value()?)? {
                    let lookups = batch.lookups().map(|lookup| to_wire(&batch.traffic, &lookup)).collect();
                    return Ok(Some(LookupBatch { lookups, next_record: batch.record.sequence + 1 }));
                }
            }
            if from == 0 {
                let what = format!("a lookup by the invocation {} of instance {instance:?}", quote(&invocation));
                return Err(Error::NotFound(what));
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
        mut visit: impl FnMut(&Traffic, &Lookup<'_>),
    ) -> Result<(), Error> {
        let log = &self.store.log;
        for instance in instances {
            for row in index::lookup_batches(instance, invocation).scan(log) {
                let Some(batch) = StoredBatch::read(log, row?.value()?)? else { continue };
                for lookup in batch.lookups() {
                    visit(&batch.traffic, &lookup);
                }
            }
        }
        Ok(())
    }
}

/// Appends a lookup to the attachment of a traffic event.
pub fn pack(lookup: &Lookup<'_>, packed: &mut Vec<u8>) {
    // Writing to a vector cannot fail.
    let _ = bincode::options().serialize_into(packed, lookup);
}

/// The lookups in `packed`, which is the attachment of the traffic event in `record`. The first one that cannot be
/// decoded is reported, and ends them.
pub fn unpack<'a>(record: &Record, mut packed: &'a [u8]) -> impl Iterator<Item = Lookup<'a>> {
    std::iter::from_fn(move || {
        if packed.is_empty() {
            return None;
        }
        match take_lookup(&mut packed) {
            Ok(lookup) => Some(lookup),
            Err(error) => {
                record.report_attachment(error);
                None
            }
        }
    })
}

fn take_lookup<'a>(packed: &mut &'a [u8]) -> Result<Lookup<'a>, DecodeError> {
    let lookup = bincode::options().allow_trailing_bytes().deserialize(packed)?;
    let length = bincode::options().serialized_size(&lookup)?;
    *packed = packed.get(length as usize..).unwrap_or_default();
    Ok(lookup)
}

fn to_wire(traffic: &Traffic, lookup: &Lookup<'_>) -> buildyard::Lookup {
    let outcome = match lookup.outcome {
        Outcome::Hit => "hit",
        Outcome::Miss => "miss",
        Outcome::Stored => "stored",
    };
    buildyard::Lookup {
        time: timestamp(traffic.began_ms + lookup.after_ms),
        outcome: outcome.into(),
        target: lookup.target.into(),
        mnemonic: traffic.mnemonic(lookup).into(),
        action: lookup.action(),
    }
}
