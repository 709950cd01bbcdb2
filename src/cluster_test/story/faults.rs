//! The faults of a story: crashes, partitions, wrong clocks, and full or damaged disks.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use rand::RngExt;

use super::state::Story;
use crate::cluster_test::model::Place;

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

    /// Has the judges keep a copy of the files that are about to be destroyed.
    pub fn write_off(&mut self, place: Place, is_doomed: impl Fn(&Path) -> bool) {
        self.locate_stores();
        self.judge.write_off(&self.world, place, &is_doomed);
        if let Some(neighbour) = &mut self.neighbour {
            neighbour.judge.write_off(&self.world, place, &is_doomed);
        }
        self.safe.clear();
    }

    pub fn destroy(&mut self, index: usize) {
        self.note(format!("m{index} dies for good"));
        self.write_off(Place::Machine(index), |_| true);
        self.world.stop(index, true);
        self.world.machines[index].is_dead = true;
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
    pub fn damage(&mut self, place: Place, rots: bool) {
        let disk = self.world.disk_at(place).clone();
        let store = self.judge.store_at(place);
        let is_stored =
            |path: &Path| path.strip_prefix(&store).is_ok_and(|rest| rest.iter().count() > 2);
        // Nobody reads back what they have just written, and the judge cannot copy half a file.
        let is_running = matches!(place, Place::Machine(index) if self.world.node(index).is_some());
        let is_being_written =
            |path: &Path| is_running && path.iter().any(|name| name == "incoming");
        let victims: Vec<PathBuf> = disk
            .lock()
            .files()
            .map(|(path, _)| path.to_owned())
            .filter(|path| is_stored(path) && self.world.rng.random_bool(0.2))
            .filter(|path| !(rots && is_being_written(path)))
            .collect();
        self.note(format!("{} files at {place:?} rot ({rots}) or vanish", victims.len()));
        self.write_off(place, |path| victims.iter().any(|victim| victim == path));
        for path in &victims {
            if rots {
                disk.lock().corrupt(path, &mut self.world.rng);
            } else {
                disk.lock().lose(path);
            }
        }
    }
}
