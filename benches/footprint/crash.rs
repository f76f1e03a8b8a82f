//! Fill, kill -9 with writes in flight, and verify: all that was acknowledged is there, and nothing wrong is served.

use crate::support::data::{self, stand_in_action, stand_in_command};
use crate::support::load::Load;
use crate::support::proto::{ActionResult, Blob, OutputFile};
use crate::support::report::{Report, Target};
use crate::support::server::{Daemon, Server};
use anyhow::{Result, ensure};
use std::cell::{Cell, RefCell};
use std::path::Path;
use tonic::{Code, Status};

/// Each later crash hits a store that has recovered from the one before.
const CRASHES: [&str; 3] = ["first", "second", "third"];

#[derive(Clone, Copy, PartialEq)]
enum Acknowledged {
    Nothing,
    Blob,
    BlobAndResult,
}

/// An output, and an action whose result names it.
struct Item {
    blob: Blob,
    action: Blob,
    result: ActionResult,
}

impl Item {
    fn new(label: &str, index: usize) -> Self {
        let blob = data::small_blob(label, index, data::SMALL_MAX);
        let output = OutputFile { name: "out".into(), digest: blob.digest.clone() };
        let result = ActionResult { output_files: vec![output], exit_code: 0 };
        Self { blob, action: stand_in_action(&stand_in_command(), label, index), result }
    }
}

/// Kills the server as item number `count` begins, and gives what it acknowledged of each item.
async fn fill_and_kill(server: Server, label: &str, count: usize) -> Result<Vec<Acknowledged>> {
    let load = Load::connect(&server, label).await?;
    load.clients[0].write(0, &stand_in_command()).await?;
    let (states, killed) = (vec![Cell::new(Acknowledged::Nothing); count + 1], Cell::new(false));
    let outcome = load
        .untimed(states.len(), async |client, op| {
            if op == count {
                server.kill()?;
                killed.set(true);
            }
            let item = Item::new(label, op);
            client.write(op, &item.blob).await?;
            states[op].set(Acknowledged::Blob);
            client.write(op, &item.action).await?;
            client.put_result(op, &item.action.digest, &item.result).await?;
            states[op].set(Acknowledged::BlobAndResult);
            Ok(())
        })
        .await;
    if !killed.get() {
        outcome?;
    }
    Ok(states.into_iter().map(Cell::into_inner).collect())
}

#[derive(PartialEq)]
enum Found {
    Intact,
    Absent,
    Corrupt,
}

fn classify(result: Result<(), Status>) -> Result<Found, Status> {
    match result {
        Ok(()) => Ok(Found::Intact),
        Err(error) if error.code() == Code::NotFound => Ok(Found::Absent),
        // A broken connection says nothing about the data.
        Err(error) if error.code() == Code::Unavailable || std::error::Error::source(&error).is_some() => Err(error),
        Err(_) => Ok(Found::Corrupt),
    }
}

#[derive(Default)]
struct Tally {
    acknowledged: u32,
    /// Blobs and results that were acknowledged and are gone.
    lost: u32,
    /// Wrong content, or a blob that is reported present and cannot be read.
    corrupt: u32,
    /// Results that are served although their output is not.
    dangling: u32,
}

/// Items that were never acknowledged are read too: they may be absent, but not wrong.
async fn verify(load: &Load, states: &[Acknowledged], tally: &RefCell<Tally>) -> Result<(), Status> {
    load.untimed(states.len(), async |client, op| {
        let (item, state) = (Item::new(&load.label, op), states[op]);
        // Asked first, because a failed read may make the server forget the blob.
        let claimed = client.find_missing(op, vec![item.blob.digest.clone()]).await?.is_empty();
        let result = classify(client.get_result(op, &item.action.digest, &item.result).await)?;
        let blob = classify(client.read(op, &item.blob).await)?;

        let mut tally = tally.borrow_mut();
        tally.acknowledged += u32::from(state != Acknowledged::Nothing);
        tally.lost += u32::from(state != Acknowledged::Nothing && !claimed);
        tally.lost += u32::from(state == Acknowledged::BlobAndResult && result == Found::Absent);
        tally.corrupt += u32::from(blob == Found::Corrupt || (blob == Found::Absent && claimed));
        tally.corrupt += u32::from(result == Found::Corrupt);
        tally.dangling += u32::from(result == Found::Intact && blob != Found::Intact);
        Ok(())
    })
    .await
}

pub async fn run(binary: &Path, count: usize, report: &mut Report) -> Result<()> {
    let daemon = Daemon::new(binary, "")?;
    let mut fills = Vec::new();
    for label in CRASHES {
        fills.push((label, fill_and_kill(daemon.start()?, label, count).await?));
    }
    let (server, tally) = (daemon.start()?, RefCell::default());
    for (label, states) in fills {
        verify(&Load::connect(&server, label).await?, &states, &tally).await?;
    }

    let Tally { acknowledged, lost, corrupt, dangling } = tally.into_inner();
    report.figure(&format!("acknowledged before {} kills", CRASHES.len()), acknowledged.into(), "", None);
    for (name, count) in [("lost", lost), ("corrupt", corrupt), ("dangling", dangling)] {
        report.figure(&format!("{name} after kill -9"), count.into(), "", Some(Target::AtMost(0.0)));
    }
    ensure!(lost + corrupt + dangling == 0, "data was lost or damaged");
    Ok(())
}
