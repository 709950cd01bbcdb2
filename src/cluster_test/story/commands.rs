//! The commands about snapshots and settings that the user runs in a story.

use rand::RngExt;

use super::plot::Choices;
use super::state::Story;
use crate::cluster_test::machine::paths;
use crate::daemon::api::Request;
use crate::owner::maintenance::PruneOptions;
use crate::policy::retention::Rules;

impl Story {
    /// Forgets a random part of the promised snapshots.
    pub fn forget_some(&mut self) {
        let Some(node) = self.world.node(self.world.owner) else { return };
        let listed = node.owner.reporter.snapshots(false).into_iter().map(|row| row.id);
        let ids: Vec<String> = listed.filter(|_| self.world.rng.random_bool(0.3)).collect();
        for id in &ids {
            self.judge.release(id);
        }
        self.command(self.world.owner, Request::Forget { ids, dry_run: false });
    }

    /// Prunes to the `last` newest snapshots of each folder.
    pub async fn prune_to(&mut self, last: u32) {
        let rules = Some(Rules { last, ..Rules::NONE });
        let least = last.min(*self.keep_last.first().unwrap());
        self.check_under(least);
        let _ = self.ask(Request::Prune(PruneOptions { rules, dry_run: false })).await;
        self.check_under(least);
    }

    /// Edits k and the retention rule in `config.toml`, and restarts the daemon.
    pub fn change_settings(&mut self) {
        let owner = self.world.owner;
        let choices = Choices::random(&mut self.world.rng);
        self.note(format!("m{owner} now has {choices:?}"));
        self.world.stop(owner, false);
        let text = self.plot.owners_settings() + &choices.settings();
        let env = self.world.env_of(&self.world.machines[owner].disk.clone());
        if env.disk.write_durably(&paths().config, &[text.as_bytes()]).is_ok() {
            self.keep_last.insert(choices.keep_last);
        }
        self.world.start(owner);
    }

    /// Restores one snapshot that was once promised.
    pub async fn drill_one(&mut self) {
        let ids: Vec<String> = self.judge.promises.keys().cloned().collect();
        let promised: Vec<String> = self.judge.promised().map(|(id, _)| id.clone()).collect();
        if let Some(id) = self.pick(&[ids, promised].concat()) {
            self.note(format!("drill {id}"));
            self.judge.drill(&mut self.world, &id).await;
        }
    }
}
