//! Disks that are added, rotated, removed and lost.

use std::path::Path;

use rand::RngExt;

use super::state::Story;
use crate::cluster_test::disk::DiskState;
use crate::cluster_test::model::Place;
use crate::cluster_test::mounts::{Drive, MEDIA};
use crate::daemon::api::{DiskOptions, Request};
use crate::store::fragment_store::FragmentStore;

const MAX_DRIVES: usize = 3;

impl Story {
    /// The drives that the user still has and uses.
    pub fn drives(&self) -> Vec<usize> {
        let is_in_use = |drive: &usize| {
            !self.world.drives[*drive].is_lost && !self.parted.contains(&Place::Drive(*drive))
        };
        (0..self.world.drives.len()).filter(is_in_use).collect()
    }

    pub async fn buy_drive(&mut self) {
        if self.world.drives.len() >= MAX_DRIVES {
            return;
        }
        let mount_point = Path::new(MEDIA).join(self.pick(&["red", "blue"]).unwrap());
        let off_site = self.world.rng.random();
        let disk = DiskState::new();
        self.world.drives.push(Drive {
            disk,
            identity: None,
            mount_point,
            off_site,
            is_lost: false,
        });
        self.add_drive(self.world.drives.len() - 1).await;
    }

    /// Plugs a drive in and runs `disk add`.
    pub async fn add_drive(&mut self, drive: usize) {
        self.world.plug(drive, self.world.owner);
        let Drive { disk, mount_point, off_site, .. } = &self.world.drives[drive];
        let disk = disk.clone();
        let options = DiskOptions {
            path: mount_point.clone(),
            name: Some(format!("d{drive}")),
            quota: self.plot.is_tight.then(|| 3 * self.plot.quota()),
            off_site: *off_site,
        };
        let _ = self.ask(Request::DiskAdd(options)).await;
        let store = self.judge.store_at(Place::Drive(drive));
        let env = self.world.env_of(&disk);
        self.world.drives[drive].identity = FragmentStore::id_at(&env, &store).ok().flatten();
    }

    /// Unplugs one drive, or plugs it in. With `alone`, it takes the place of all others.
    pub fn rotate_drives(&mut self, alone: bool) {
        let Some(drive) = self.pick(&self.drives()) else { return };
        let was_plugged = self.world.plugged_into(drive) == Some(self.world.owner);
        for other in (0..self.world.drives.len()).filter(|other| alone || *other == drive) {
            self.world.unplug(other);
        }
        if !was_plugged {
            self.world.plug(drive, self.world.owner);
        }
        self.note(format!("d{drive} is plugged in: {}, alone: {alone}", !was_plugged));
    }

    pub fn lose_drive(&mut self, drive: usize) {
        self.note(format!("d{drive} is lost"));
        self.write_off(Place::Drive(drive), |_| true);
        self.world.unplug(drive);
        self.world.drives[drive].is_lost = true;
    }
}
