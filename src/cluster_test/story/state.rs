//! The state of a running story, and the helpers that all its steps use.

use crate::cluster_test::checks::Judge;
use crate::cluster_test::disk::PlantedBug;
use crate::cluster_test::machine::World;
use crate::daemon::api::Request;

pub struct Story {
    pub world: World,
    pub judge: Judge,
    pub log: Vec<String>,
    /// Machines that have had the owner's phrase.
    pub owners: Vec<usize>,
    /// The bug that every new friend gets, if any.
    pub planted_bug: Option<PlantedBug>,
}

impl Story {
    /// Adds a line to the log, with the time.
    pub fn note(&mut self, what: String) {
        let line = format!("{:9.3} {what}", self.world.began.elapsed().as_secs_f64());
        tracing::info!("=== {line}");
        self.log.push(line);
    }

    /// The living machines that have never been the owner.
    pub fn holders(&self) -> Vec<usize> {
        (0..self.world.machines.len())
            .filter(|index| !self.owners.contains(index) && !self.world.machines[*index].is_dead)
            .collect()
    }

    pub async fn add_friend(&mut self) {
        let added = self.world.add_friend().await;
        self.world.machines.last().unwrap().disk.lock().planted_bug = self.planted_bug;
        self.note(format!("add a friend: {added:?}"));
    }

    /// Logs a command and starts it in the background.
    pub fn command(&mut self, index: usize, request: Request) {
        self.note(format!("m{index}: {request:?}"));
        self.world.begin(index, request);
    }
}
