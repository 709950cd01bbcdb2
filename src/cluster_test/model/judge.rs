//! The promises that the owner has made, and whether the holders' disks keep them.
//!
//! The disks are judged as the worst power cut would leave them. What the story itself has
//! destroyed is *written off*: the judge keeps a copy. A snapshot that would restore with those
//! copies was lost by the story. One that would not was lost by the product.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::rc::Rc;

use super::library::{Contents, Holding, Library};
use super::survey::{Place, Survey};
use crate::cluster_test::machine::World;
use crate::format::{keys::Keys, phrase::Phrase};
use crate::owner::status::FolderState;

/// A snapshot that was once reported restorable.
pub struct Promise {
    pub contents: Rc<Contents>,
    /// The state of its folder when it was first reported.
    pub seen_at: usize,
    /// The user has forgotten it, a retention rule may have dropped it, or the story destroyed it.
    pub has_ended: bool,
    /// A copy of the home has run without knowing of it, or of any history but its own.
    pub(super) was_unseen: bool,
}

/// What a machine's status may count on, beyond what is really there.
#[derive(Clone, Copy)]
pub enum Credit<'a> {
    Nothing,
    /// What has been written off, except at these places, of which it has had time to learn.
    LossesExceptAt(&'a BTreeSet<Place>),
    /// Another copy of the home may have moved data, so only its promises are taken down.
    Anything,
}

/// Judges one identity's backup. By default that is the world's owner.
#[derive(Default)]
pub struct Judge {
    phrase: Option<Phrase>,
    library: Option<Library>,
    pub promises: BTreeMap<String, Promise>,
    /// The snapshots whose promise has ended, perhaps before it was taken down.
    released: BTreeSet<String>,
    pub(super) written_off: BTreeMap<Place, Holding>,
    /// Holders that are free to drop whatever they have, now or later, or that have been given up.
    pub unbound: BTreeSet<Place>,
    /// The stores that are not at the usual path, by machine.
    pub stores: BTreeMap<usize, PathBuf>,
    /// The folders whose last snapshot was left behind unseen, which no retention rule may drop.
    pub(super) left_behind: BTreeSet<usize>,
    /// The folders whose last snapshot a machine knew when it went on in their place.
    pub(super) taken_up: BTreeSet<usize>,
    /// The state in which each folder was last copied to another computer, which went on from it.
    pub copied_at: BTreeMap<usize, usize>,
    /// The snapshots that were listed or named at the last look.
    pub(super) existing: BTreeSet<String>,
    /// How many promises have ended by the limit that [`Self::fell_to_a_copy`] describes.
    pub fallen_to_copies: usize,
}

impl Judge {
    pub fn of(phrase: &Phrase) -> Self {
        Self { phrase: Some(phrase.clone()), ..Self::default() }
    }

    pub(super) fn phrase(&self, world: &World) -> Phrase {
        self.phrase.as_ref().unwrap_or(&world.phrase).clone()
    }

    pub(super) fn library(&mut self, world: &World) -> &mut Library {
        let phrase = self.phrase.as_ref().unwrap_or(&world.phrase);
        self.library.get_or_insert_with(|| Library::new(Keys::new(phrase)))
    }

    /// Checks the status of the world's owner, with or without credit for the story's losses.
    pub fn check_status(&mut self, world: &World, strictly: bool) {
        let nowhere = BTreeSet::new();
        let credit = if strictly { Credit::Nothing } else { Credit::LossesExceptAt(&nowhere) };
        self.check_status_of(world, world.owner, credit);
    }

    /// Asserts that what a machine reports is on the holders' disks, and takes down its promises.
    pub fn check_status_of(&mut self, world: &World, index: usize, credit: Credit) {
        let Some(node) = world.node(index) else { return };
        let survey = self.survey(world, credit);
        let may_be_stale = matches!(credit, Credit::Anything);
        for row in node.owner.reporter.snapshots(false) {
            // The snapshot list does not go by who has lapsed, so it is held to the promise alone.
            let is_news = !self.promises.contains_key(&row.id);
            let is_there = self.risk(world, &survey, &row.id).is_some();
            let is_checked = matches!(credit, Credit::Nothing) || (is_news && !may_be_stale);
            assert!(
                is_there || !is_checked,
                "invariant: m{index} calls snapshot {} restorable, and it is not",
                row.id
            );
            if is_news && is_there {
                let contents = self.library(world).contents(&row.id).unwrap();
                let seen_at = world.folders[contents.folder()].version();
                let has_ended = row.partial || self.released.contains(&row.id);
                let promise = Promise { contents, seen_at, has_ended, was_unseen: false };
                self.promises.insert(row.id, promise);
            }
        }
        let folders = node.owner.reporter.status().folders;
        for folder in folders.iter().filter(|folder| folder.state == FolderState::Safe) {
            let id = folder.snapshot.as_ref().unwrap();
            let real = self.risk(world, &survey, id).unwrap_or(1.0);
            assert!(
                may_be_stale || real <= folder.loss_probability.unwrap(),
                "invariant: snapshot {id} has a risk of {real}; m{index} says less: {folder:?}"
            );
        }
    }

    /// The snapshots that must still be there.
    pub fn promised(&self) -> impl Iterator<Item = (&String, &Promise)> {
        self.promises.iter().filter(|(_, promise)| !promise.has_ended)
    }

    pub fn release(&mut self, id: &str) {
        self.released.insert(id.into());
        if let Some(promise) = self.promises.get_mut(id) {
            promise.has_ended = true;
        }
    }

    /// Asserts that every promised snapshot could be restored, unless the story has destroyed it.
    pub fn check_promises(&mut self, world: &World) {
        let real = self.survey_without(world, &self.unbound.clone());
        let is_broken =
            |(id, promise): &(&String, &Promise)| real.risk(id, &promise.contents).is_none();
        let broken: Vec<String> =
            self.promised().filter(is_broken).map(|(id, _)| id.clone()).collect();
        if broken.is_empty() {
            return;
        }
        let credited = self.survey(world, Credit::Anything);
        for id in &broken {
            let promise = &self.promises[id];
            if credited.risk(id, &promise.contents).is_none() {
                let missing =
                    promise.contents.chunks().filter(|chunk| !credited.has(chunk)).count();
                assert!(
                    self.fell_to_a_copy(promise, &credited) && credited.named.contains(id),
                    "invariant: snapshot {id} is lost; it is named: {}, and lacks {missing} chunks",
                    credited.named.contains(id)
                );
                self.fallen_to_copies += 1;
            }
            tracing::info!("=== snapshot {id} has been destroyed");
        }
        for id in &broken {
            self.release(id);
        }
    }

    /// The one loss that is allowed. A copy of the home that has no sign of another copy deletes
    /// what its user lets go, and the other copy's snapshot may have shared that.
    fn fell_to_a_copy(&self, promise: &Promise, survey: &Survey) -> bool {
        let ended = self.promises.values().filter(|other| other.has_ended);
        let let_go: BTreeSet<_> = ended.flat_map(|other| other.contents.chunks()).collect();
        let mut missing = promise.contents.chunks().filter(|chunk| !survey.has(chunk));
        promise.was_unseen && missing.all(|chunk| let_go.contains(chunk))
    }
}
