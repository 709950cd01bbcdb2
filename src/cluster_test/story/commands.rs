//! What users do in a story: dropping snapshots, parting with friends, recovering and restoring.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::state::Story;
use crate::daemon::api::Request;
use crate::owner::backup::BackupOptions;
use crate::owner::maintenance::PruneOptions;
use crate::policy::retention::Rules;

impl Story {
    /// Forgets a random part of the promised snapshots.
    pub fn forget_some(&mut self) {
        let ids: Vec<String> = self
            .judge
            .promised()
            .map(|(id, _)| id.clone())
            .filter(|_| self.world.rng.random_bool(0.4))
            .collect();
        self.judge.released.extend(ids.clone());
        self.command(self.world.owner, Request::Forget { ids, dry_run: false });
    }

    /// Starts a machine that was replaced by a recovery, and has it try a backup.
    pub fn revive_old_owner(&mut self) {
        let old = *self.owners[..self.owners.len() - 1].choose(&mut self.world.rng).unwrap();
        self.world.start(old);
        self.command(old, Request::Backup(BackupOptions::default()));
    }

    /// Prunes to the `last` newest snapshots, and releases the promises for the others.
    pub async fn prune_to(&mut self, last: u32) {
        self.note(format!("prune to the last {last}"));
        let Some(node) = self.world.node(self.world.owner) else { return };
        let _ = self
            .world
            .ask(
                self.world.owner,
                Request::Prune(PruneOptions {
                    rules: Some(Rules { last, ..Rules::NONE }),
                    dry_run: false,
                }),
            )
            .await;
        let left = node.owner.reporter.snapshots(true);
        let removed = self.judge.promises.keys().filter(|id| left.iter().all(|row| row.id != **id));
        let known = node.owner.reporter.packs_by_snapshot();
        let promised = self.judge.promised().filter(|(id, _)| known.contains_key(*id)).count();
        assert!(left.len() >= promised.min(last as usize));
        self.judge.released.extend(removed.cloned().collect::<Vec<_>>());
    }

    /// The owner removes the holder (`how` is 1), or the holder removes the owner (2) or lowers its
    /// quota (3). The holder may then drop its data, so that counts as destroyed.
    pub fn part_with(&mut self, holder: usize, how: u32) {
        let owner = self.world.owner;
        let name = self.world.machines[holder].name.clone();
        let holding = self.judge.holding(&self.world, holder);
        let destroyed = self.judge.destroyed.entry(holder).or_default();
        destroyed.fragments.extend(holding.fragments);
        destroyed.named.extend(holding.named);
        match how {
            1 => self.command(owner, Request::FriendRemove { name, now: false }),
            2 => self.command(holder, Request::FriendRemove { name: "m0".into(), now: false }),
            _ => self.command(holder, Request::FriendQuota { name: "m0".into(), quota: 30_000 }),
        }
    }

    /// Cuts the owner's power, and recovers on a new machine.
    pub async fn replace_owner(&mut self, old_may_return: bool) {
        let old = self.world.owner;
        let from: Vec<usize> =
            self.holders().into_iter().filter(|index| self.world.node(*index).is_some()).collect();
        if from.is_empty() {
            return;
        }
        self.world.stop(old, true);
        let recovered = self.world.recover(&from).await;
        self.note(format!("recover from {from:?}: {recovered:?}"));
        if let Ok(new) = recovered {
            self.world.machines[old].is_dead = !old_may_return;
            self.owners.push(new);
        }
    }

    /// Restores one of the promised snapshots.
    pub async fn drill_one(&mut self) {
        let ids: Vec<String> = self.judge.promised().map(|(id, _)| id.clone()).collect();
        if let Some(id) = ids.choose(&mut self.world.rng) {
            self.note(format!("drill {id}"));
            self.judge.drill(&mut self.world, id).await;
        }
    }
}
