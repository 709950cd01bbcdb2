//! The state of a running story, and the helpers that all its steps use.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use serde_json::Value;

use super::plot::{Choices, Plot};
use crate::cluster_test::disk::{DiskState, PlantedBug};
use crate::cluster_test::folder::{Files, Tree};
use crate::cluster_test::machine::World;
use crate::cluster_test::model::{Judge, Place};
use crate::daemon::{Failure, api::Request};
use crate::format::phrase::Phrase;
use crate::owner::status::Status;

pub struct Story {
    pub world: World,
    pub plot: Plot,
    pub judge: Judge,
    pub log: Vec<String>,
    /// The machines that have had the owner's phrase, each with what it can know.
    pub owners: BTreeMap<usize, Knowledge>,
    pub neighbour: Option<Neighbour>,
    /// Every value of `retention.last` that may be in force on some machine, or in some record.
    pub keep_last: BTreeSet<u32>,
    /// The origin of the folder that is or was at each path. No path is used for two.
    pub origins: BTreeMap<PathBuf, usize>,
    /// The folders that were lost with a computer.
    pub lost_folders: Vec<usize>,
    pub image: Option<Image>,
    /// The holders that the user has removed, or that have removed the user.
    pub parted: BTreeSet<Place>,
    /// The snapshots that are really safe, and that nothing has happened to since.
    pub safe: BTreeSet<String>,
    /// The bug that every new friend gets, if any.
    pub planted_bug: Option<PlantedBug>,
}

/// What one of the owner's machines can be expected to know.
#[derive(Default, Clone)]
pub struct Knowledge {
    /// It has run beside another machine of the owner, or has been rolled back.
    pub is_copy: bool,
    /// The holders that another copy may have changed since this one last heard from them.
    pub unheard: BTreeSet<Place>,
    /// The friends who have dropped everything, and have been in reach since.
    pub known_losses: BTreeSet<Place>,
}

/// A friend with a backup of its own, at the owner and at a friend of both.
pub struct Neighbour {
    pub machine: usize,
    pub common_friend: usize,
    pub judge: Judge,
    pub phrase: Phrase,
}

/// A machine as a VM snapshot or a system backup keeps it.
pub struct Image {
    pub machine: usize,
    pub disk: Arc<Mutex<DiskState>>,
    /// Each folder's origin and files.
    pub folders: BTreeMap<PathBuf, (usize, Tree)>,
}

impl Story {
    pub async fn new(seed: u64, planted_bug: Option<PlantedBug>) -> Self {
        let (plot, choices): (Plot, Choices) = Plot::of(seed);
        let mut world = World::new(seed, &(plot.owners_settings() + &choices.settings())).await;
        world.stop(0, false);
        world.files = Files::default();
        world.machines[0].files = Files::default();
        world.machines[0].files.folders.lock().insert("/data".into(), world.folder.clone());
        world.start(0);
        let mut story = Self {
            world,
            plot,
            judge: Judge::default(),
            log: Vec::new(),
            owners: BTreeMap::from([(0, Knowledge::default())]),
            neighbour: None,
            keep_last: BTreeSet::from([choices.keep_last]),
            origins: BTreeMap::from([("/data".into(), 0)]),
            lost_folders: Vec::new(),
            image: None,
            parted: BTreeSet::new(),
            safe: BTreeSet::new(),
            planted_bug,
        };
        story.note(format!("{:?} {choices:?}", story.plot));
        story
    }

    /// Adds a line to the log, with the time.
    pub fn note(&mut self, what: String) {
        let line = format!("{:9.3} {what}", self.world.began.elapsed().as_secs_f64());
        tracing::info!("=== {line}");
        self.log.push(line);
    }

    pub fn pick<T: Clone>(&mut self, items: &[T]) -> Option<T> {
        items.choose(&mut self.world.rng).cloned()
    }

    /// The living machines that have never been the owner.
    pub fn holders(&self) -> Vec<usize> {
        let is_holder = |index: &usize| {
            !self.owners.contains_key(index) && !self.world.machines[*index].is_dead
        };
        (0..self.world.machines.len()).filter(is_holder).collect()
    }

    pub fn living_owners(&self) -> Vec<usize> {
        self.owners.keys().copied().filter(|index| !self.world.machines[*index].is_dead).collect()
    }

    /// That of the machine which the user works at, if it is running.
    pub fn status(&self) -> Option<Status> {
        Some(self.world.node(self.world.owner)?.owner.reporter.status())
    }

    /// What the user's machine calls a holder, if it is running and knows it.
    pub fn name_of(&self, place: Place) -> Option<String> {
        let friends = self.world.node(self.world.owner)?.home.friends.get();
        Some(friends.with_identity(self.world.identity_at(place)?)?.name.clone())
    }

    /// Logs a command and starts it in the background.
    pub fn command(&mut self, index: usize, request: Request) {
        self.note(format!("m{index}: {request:?}"));
        self.world.begin(index, request);
    }

    /// Logs a command at the user's machine, and waits for it.
    pub async fn ask(&mut self, request: Request) -> Result<Value, Failure> {
        self.note(format!("m{}: {request:?}", self.world.owner));
        let answer = self.world.ask(self.world.owner, request).await;
        if let Err(failure) = &answer {
            self.note(format!("that fails: {}", failure.message));
        }
        answer
    }
}
