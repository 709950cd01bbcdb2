//! The checks after each step, and what a machine cannot be expected to know yet.

use std::collections::BTreeSet;
use std::time::Duration;

use super::plot::MINUTE;
use super::state::Story;
use crate::cluster_test::model::{Credit, Place};

/// A machine that has been in reach of a holder for so long has heard what it has.
const TIME_TO_HEAR: Duration = MINUTE.saturating_mul(4);
/// The default of `max_loss_probability`.
const SAFE: f64 = 1e-4;

impl Story {
    /// Lets time pass, and then checks everything.
    pub async fn pass(&mut self, time: Duration) {
        let in_reach_before = self.in_reach();
        self.world.pass(time).await;
        if time >= TIME_TO_HEAR {
            for (owner, place) in &in_reach_before & &self.in_reach() {
                let has_dropped_all = self.has_disowned_us(place);
                let knowledge = self.owners.get_mut(&owner).unwrap();
                knowledge.unheard.remove(&place);
                knowledge.known_losses.extend(has_dropped_all.then_some(place));
            }
        }
        self.check();
    }

    /// The pairs of an owner's machine and a holder between which nothing is wrong.
    fn in_reach(&self) -> BTreeSet<(usize, Place)> {
        let world = &self.world;
        let is_well = |index: usize| {
            world.node(index).is_some() && !world.machines[index].disk.lock().is_full
        };
        let mut pairs = BTreeSet::new();
        for owner in self.living_owners().into_iter().filter(|owner| is_well(*owner)) {
            let friends = world.node(owner).unwrap().home.friends.get();
            for holder in self.holders().into_iter().filter(|holder| is_well(*holder)) {
                let [from, to] = [owner, holder].map(|index| world.machines[index].installation);
                if !world.network.lock().is_blocked(from, to)
                    && friends.with_installation(to).is_some()
                {
                    pairs.insert((owner, Place::Machine(holder)));
                }
            }
            let drives =
                (0..world.drives.len()).filter(|drive| world.plugged_into(*drive) == Some(owner));
            pairs.extend(drives.map(|drive| (owner, Place::Drive(drive))));
        }
        pairs
    }

    pub fn has_disowned_us(&self, place: Place) -> bool {
        let Place::Machine(holder) = place else { return false };
        let us = self.world.machines[self.world.owner].identity;
        self.world
            .node(holder)
            .is_some_and(|node| node.home.friends.get().with_identity(us).is_none())
    }

    pub fn check(&mut self) {
        self.check_under(*self.keep_last.first().unwrap());
    }

    /// `keep_last` is the least that any retention rule has kept since the last check.
    pub fn check_under(&mut self, keep_last: u32) {
        self.locate_stores();
        let owners = self.living_owners();
        if owners.len() > 1 {
            self.make_stale(&owners);
            self.unbind_removed_by(&owners);
        }
        for index in &owners {
            let knowledge = &self.owners[index];
            let credit = match knowledge.unheard.is_empty() {
                true => Credit::LossesExceptAt(&knowledge.known_losses),
                false => Credit::Anything,
            };
            self.judge.check_status_of(&self.world, *index, credit);
        }
        for index in owners.iter().filter(|index| self.owners[index].is_copy) {
            self.judge.note_unseen_by(&self.world, *index);
        }
        self.judge.apply_retention(&self.world, &owners, keep_last as usize);
        self.judge.check_promises(&self.world);
        self.check_safe_stays_safe();
        if let Some(neighbour) = &mut self.neighbour {
            neighbour.judge.check_status_of(&self.world, neighbour.machine, Credit::Anything);
            neighbour.judge.check_promises(&self.world);
        }
    }

    /// A holder that one copy of the home has finished removing is given up, even if another copy
    /// goes on storing there.
    fn unbind_removed_by(&mut self, owners: &[usize]) {
        for node in owners.iter().filter_map(|index| self.world.node(*index)) {
            let friends = node.home.friends.get();
            let is_removed = |place: &&Place| {
                self.world.identity_at(**place).is_some_and(|it| friends.removed.contains(&it))
            };
            self.judge.unbound.extend(self.parted.iter().filter(is_removed));
        }
    }

    /// These machines no longer know what any holder has.
    pub fn make_stale(&mut self, machines: &[usize]) {
        let friends =
            (0..self.world.machines.len()).filter(|index| !self.owners.contains_key(index));
        let drives = (0..self.world.drives.len()).map(Place::Drive);
        let unheard: BTreeSet<Place> = friends.map(Place::Machine).chain(drives).collect();
        for index in machines {
            let knowledge = self.owners.get_mut(index).unwrap();
            knowledge.unheard.clone_from(&unheard);
            knowledge.known_losses.clear();
        }
    }

    /// Nothing that the product does by itself, nor a change of k, makes a safe snapshot unsafe.
    fn check_safe_stays_safe(&mut self) {
        let Some(status) = self.status() else { return };
        let was_safe = std::mem::take(&mut self.safe);
        // The product no longer counts on a friend who is gone, though its disk may be well.
        let is_in_doubt = status.peers.iter().any(|peer| peer.gone || peer.leaving);
        let knowledge = &self.owners[&self.world.owner];
        let has_losses = self.plot.has_losses || self.plot.has_neighbour;
        if is_in_doubt || has_losses || knowledge.is_copy || self.owners.len() > 1 {
            return;
        }
        // A drive that was lost in silence still counts when the product weighs a change.
        let survey = self.judge.survey(&self.world, Credit::LossesExceptAt(&self.parted));
        for id in self.judge.promised().map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            let risk = self.judge.risk(&self.world, &survey, &id).unwrap();
            assert!(
                risk <= SAFE || !was_safe.contains(&id),
                "invariant: snapshot {id} was safe, and now has a risk of {risk}"
            );
            let node = self.world.node(self.world.owner).unwrap();
            if was_safe.contains(&id)
                || (risk <= SAFE && node.owner.reporter.is_safe(&id) == Some(true))
            {
                self.safe.insert(id);
            }
        }
    }
}
