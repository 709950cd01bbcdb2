//! Which promises the user's retention rule lets end. Stories use one rule: keep the last so many.

use std::collections::BTreeSet;

use super::judge::{Credit, Judge};
use crate::cluster_test::machine::World;

fn listed_by(world: &World, index: usize) -> Option<BTreeSet<String>> {
    let rows = world.node(index)?.owner.reporter.snapshots(true);
    Some(rows.into_iter().map(|row| row.id).collect())
}

impl Judge {
    /// Ends the promise of each snapshot that has `last` newer ones of the very same folder.
    /// `machines` are the owner's.
    pub fn apply_retention(&mut self, world: &World, machines: &[usize], last: usize) {
        let mut existing = self.survey(world, Credit::Nothing).named;
        existing.extend(machines.iter().filter_map(|index| listed_by(world, *index)).flatten());
        let recent = &std::mem::replace(&mut self.existing, existing) | &self.existing;
        let others: Vec<_> = recent.iter().map(|id| self.library(world).contents(id)).collect();
        let mut expired = Vec::new();
        for (id, promise) in self.promised() {
            let own = &promise.contents;
            let origin = world.folders[own.folder()].origin;
            // One that is not with the holders yet cannot be read, and may be of this folder.
            let newer = others.iter().filter(|other| {
                other.as_ref().is_none_or(|other| {
                    world.folders[other.folder()].origin == origin
                        && !other.snapshot.partial
                        && other.snapshot.order() >= own.snapshot.order()
                        && other.snapshot != own.snapshot
                })
            });
            let state = own.snapshot.root_entry().mtime_seconds as usize;
            let lives_on = self.copied_at.get(&own.folder()).is_some_and(|copied| state <= *copied);
            let is_last_work = self.left_behind.contains(&own.folder())
                && !lives_on
                && self.last_of(own.folder()) == Some(id);
            if newer.count() >= last && !is_last_work {
                expired.push(id.clone());
            }
        }
        for id in expired {
            self.release(&id);
        }
    }

    /// The newest complete snapshot ever promised of one copy of a folder.
    fn last_of(&self, folder: usize) -> Option<&String> {
        let complete = self.promises.iter().filter(|(_, promise)| {
            promise.contents.folder() == folder && !promise.contents.snapshot.partial
        });
        complete.max_by_key(|(_, promise)| promise.contents.snapshot.order()).map(|(id, _)| id)
    }

    /// A machine goes on with `name` in place of an older copy of the folder. If it does not know
    /// that copy's last snapshot, then its backups must not push that one out.
    pub fn folder_goes_on(&mut self, world: &World, index: usize, name: &str, old_folder: usize) {
        let Some(last) = self.last_of(old_folder) else { return };
        let Some(listed) = listed_by(world, index) else { return };
        if self.promises[last].contents.snapshot.folder != name {
            return;
        }
        // An earlier machine may have gone on from it, and only that one's work is left behind now.
        let was_taken_up = self.taken_up.contains(&old_folder) && self.is_passed(world, old_folder);
        if listed.contains(last) {
            self.taken_up.insert(old_folder);
        } else if !was_taken_up {
            self.left_behind.insert(old_folder);
        }
    }

    /// Whether some other copy of the folder has a later snapshot than this one's last.
    fn is_passed(&self, world: &World, old: usize) -> bool {
        let last = self.last_of(old).map(|id| self.promises[id].contents.snapshot.order());
        self.promises.values().map(|promise| &promise.contents).any(|other| {
            world.folders[other.folder()].origin == world.folders[old].origin
                && Some(other.snapshot.order()) > last
        })
    }

    /// A new machine takes over. What no later snapshot has passed is the newest for it again.
    pub fn machine_replaced(&mut self, world: &World) {
        let left = self.left_behind.iter().copied();
        self.left_behind = left.filter(|old| self.is_passed(world, *old)).collect();
    }

    /// A removed folder goes on from nothing, so it has left nothing behind.
    pub fn folder_removed(&mut self, name: &str) {
        let snapshots = self.promises.values().map(|promise| &promise.contents);
        for contents in snapshots.filter(|contents| contents.snapshot.folder == name) {
            self.left_behind.remove(&contents.folder());
        }
    }

    /// Notes the promises that a rolled-back, copied or replaced home runs without knowing of.
    pub fn note_unseen_by(&mut self, world: &World, index: usize) {
        let Some(listed) = listed_by(world, index) else { return };
        for (id, promise) in &mut self.promises {
            promise.was_unseen |= !listed.contains(id);
        }
    }
}
