//! The workers' side of a crash: log until the daemon dies, and send again what it did not acknowledge.

use crate::audit;
use crate::support::builds::{Builds, check_costs};
use crate::support::cli::Cli;
use crate::support::data::Rng;
use crate::support::logger::{PIPELINED, Sent, Workers};
use crate::support::report::{Report, Target};
use crate::support::server::Server;
use anyhow::{Result, ensure};
use std::time::Duration;

/// Long enough for the daemon's periodic work to be under way in some rounds.
const LONGEST_LOAD_MS: usize = 2000;

#[derive(Default)]
pub struct Tally {
    intact_rounds: u32,
    acknowledged: usize,
    resent: usize,
    /// Of those sent again, the ones that the daemon already had.
    duplicates: u64,
}

impl Tally {
    pub fn report(&self, name: &str, rounds: usize, report: &mut Report) {
        let all = Some(Target::AtLeast(rounds as f64));
        report.figure(&format!("{name}: rounds with nothing lost or doubled"), self.intact_rounds.into(), "", all);
        report.figure(&format!("{name}: acknowledged before a crash"), self.acknowledged as f64, "", None);
        report.figure(&format!("{name}: unacknowledged and sent again"), self.resent as f64, "", None);
        report.figure(&format!("{name}: of those, already stored"), self.duplicates as f64, "", None);
    }
}

pub struct Trial {
    builds: Builds,
    /// Between rounds, the store holds exactly the actions with lower numbers.
    count: usize,
}

impl Trial {
    pub fn new() -> Self {
        Self { builds: Builds::recent(), count: 0 }
    }

    pub async fn load_and_kill(&mut self, server: Server, round: usize) -> Result<Sent> {
        let workers = Workers::connect(&server, &self.builds).await?;
        let window = if round.is_multiple_of(3) { 1 } else { PIPELINED };
        let delay = Duration::from_millis(Rng::new("crash", round).below(LONGEST_LOAD_MS) as u64);
        let kill = async {
            tokio::time::sleep(delay).await;
            server.kill()
        };
        let (sent, killed) = tokio::join!(workers.send(self.count.., window), kill);
        killed?;
        ensure!(sent.elapsed + Duration::from_millis(1) >= delay, "the streams broke early: {:?}", sent.failure);
        self.count += sent.acknowledged.len() + sent.unacknowledged.len();
        Ok(sent)
    }

    pub async fn recover(&self, server: &Server, cli: &Cli, sent: &Sent, tally: &mut Tally) -> Result<()> {
        let workers = Workers::connect(server, &self.builds).await?;
        audit::check_sql(cli, self.count, &sent.unacknowledged)?;
        audit::check_sample(&workers.clients[0], &self.builds, self.count, sent).await?;

        workers.send(sent.unacknowledged.iter().copied(), PIPELINED).await.complete()?;
        check_costs(&cli.cost("target")?, self.count)?;
        let rows = cli.aggregate("count(*)", "actions")?;
        ensure!(rows == self.count as u64, "SQL has {rows} actions, and {} were logged", self.count);

        tally.intact_rounds += 1;
        tally.acknowledged += sent.acknowledged.len();
        tally.resent += sent.unacknowledged.len();
        tally.duplicates += cli.history("duplicate_actions")?;
        Ok(())
    }
}
