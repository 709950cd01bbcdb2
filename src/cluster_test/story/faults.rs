//! The faults of a story: crashes, partitions, wrong clocks, and full or damaged disks.

use std::sync::atomic::Ordering;

use rand::RngExt;

use super::state::Story;
use crate::cluster_test::checks::fragment_key;
use crate::cluster_test::machine::paths;

impl Story {
    /// Starts a machine, and makes it crash after a random number of writes.
    pub fn crash_soon(&mut self, index: usize) {
        let writes = self.world.rng.random_range(1..60);
        self.note(format!("m{index} dies after {writes} writes"));
        self.world.start(index);
        self.world.machines[index].disk.lock().writes_until_crash.get_or_insert(writes);
    }

    /// With `isolate`, cuts `anyone` off from all others. Otherwise cuts the owner from `holder`.
    pub fn partition(&mut self, anyone: usize, holder: usize, isolate: bool) {
        self.note(format!(
            "partition: m{anyone} from all: {isolate}, or else the owner from m{holder}"
        ));
        let installation = |index: usize| self.world.machines[index].installation;
        let mut network = self.world.network.lock();
        if isolate {
            network.isolated.insert(installation(anyone));
        } else {
            network.severed.insert((installation(self.world.owner), installation(holder)));
        }
    }

    pub fn destroy(&mut self, holder: usize) {
        self.note(format!("m{holder} dies for good"));
        self.world.stop(holder, true);
        self.judge
            .record_damage(&mut self.world, holder, |world| world.machines[holder].is_dead = true);
    }

    pub fn set_clock_error(&mut self, index: usize, seconds: i64) {
        self.note(format!("the date on m{index} jumps"));
        self.world.machines[index].clock_error.store(seconds, Ordering::Relaxed);
    }

    pub fn fill_disk(&mut self, index: usize) {
        self.note(format!("the disk of m{index} fills"));
        self.world.machines[index].disk.lock().is_full = true;
    }

    pub fn heal(&mut self) {
        self.note("partitions heal, and disks have room".into());
        for machine in &self.world.machines {
            machine.disk.lock().is_full = false;
        }
        let mut network = self.world.network.lock();
        network.isolated.clear();
        network.severed.clear();
    }

    /// Corrupts (with `rots`) or removes about a fifth of a holder's stored files.
    pub fn damage(&mut self, holder: usize, rots: bool) {
        let disk = self.world.machines[holder].disk.clone();
        let is_stored = |path: &std::path::Path| {
            path.starts_with(paths().home.join("store")) && path.components().count() > 5
        };
        let victims: Vec<_> = disk
            .lock()
            .files()
            .map(|(path, _)| path.to_owned())
            .filter(|path| is_stored(path) && self.world.rng.random_bool(0.2))
            .collect();
        self.note(format!("{} files on m{holder} rot ({rots}) or vanish", victims.len()));
        self.judge.record_damage(&mut self.world, holder, |world| {
            for path in &victims {
                if rots {
                    disk.lock().corrupt(path, &mut world.rng);
                } else {
                    disk.lock().lose(path);
                }
            }
        });
        // The judge does not see a fragment that is under the deletion delay or not synced yet.
        // The owner may count on it later, so it is recorded as destroyed too.
        self.judge
            .destroyed
            .entry(holder)
            .or_default()
            .fragments
            .extend(victims.iter().filter_map(|path| fragment_key(path)));
    }
}
