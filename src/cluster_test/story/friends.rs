//! What friends do: joining, sleeping, parting, moving their store, and crashing themselves.

use rand::RngExt;

use super::state::{Neighbour, Story};
use crate::cluster_test::folder::Tree;
use crate::cluster_test::machine::paths;
use crate::cluster_test::model::{Judge, Place};
use crate::cluster_test::rescue::find;
use crate::daemon::api::Request;
use crate::format::phrase::Phrase;
use crate::owner::backup::{BackupOptions, FolderOptions};

impl Story {
    /// A new friend joins, and offers `quota` bytes.
    pub async fn add_friend(&mut self, quota: u64) -> (usize, Phrase) {
        let phrase = Phrase::from_secret(self.world.rng.random());
        if self.plot.in_turn {
            self.wake_only(&[]);
        }
        self.world.settings = self.plot.friends_settings();
        let friend = self.world.install(phrase.clone());
        self.world.machines[friend].disk.lock().planted_bug = self.planted_bug;
        let paired = self.world.pair(self.world.owner, friend, quota).await.is_ok();
        self.note(format!("m{friend} offers {quota} bytes, and is paired: {paired}"));
        (friend, phrase)
    }

    pub async fn add_neighbour(&mut self, common_friend: usize) {
        let (machine, phrase) = self.add_friend(self.plot.quota()).await;
        self.world.start(common_friend);
        self.world.pair(machine, common_friend, 1 << 30).await.unwrap();
        let folder = self.world.new_folder(None, Tree::new());
        for _ in 0..3 {
            self.edit(&folder);
        }
        self.world.machines[machine].files.folders.lock().insert("/data".into(), folder);
        let options = FolderOptions { path: "/data".into(), ..FolderOptions::default() };
        for request in [Request::FolderAdd(options), Request::Backup(BackupOptions::default())] {
            self.world.ask(machine, request).await.unwrap();
        }
        self.neighbour =
            Some(Neighbour { machine, common_friend, judge: Judge::of(&phrase), phrase });
    }

    /// The neighbour's computer is lost with all that it held, and it recovers on a new one.
    pub async fn replace_neighbour(&mut self) {
        let Some(Neighbour { machine, common_friend, phrase, .. }) = &self.neighbour else {
            return;
        };
        let (old, phrase) = (*machine, phrase.clone());
        let starts = self.world.starts(&[*common_friend]);
        let reader = self.world.reader_with(&phrase, None, Default::default());
        let Ok(remote) = find(reader, &starts).await else { return };
        self.destroy(old);
        self.world.settings = self.plot.friends_settings();
        let new = self.world.recover_on_new_machine(&phrase, &remote);
        self.note(format!("the neighbour has recovered on m{new}"));
        self.neighbour.as_mut().unwrap().machine = new;
        if self.parted.contains(&Place::Machine(old)) {
            self.parted.insert(Place::Machine(new));
            self.judge.unbound.insert(Place::Machine(new));
        }
    }

    /// Starts these friends, and stops all others.
    pub fn wake_only(&mut self, awake: &[usize]) {
        for holder in self.holders() {
            if awake.contains(&holder) {
                self.world.start(holder);
            } else if self.world.node(holder).is_some() {
                self.world.stop(holder, false);
            }
        }
    }

    /// The user removes a holder. Only `now` gives up what it holds.
    pub fn remove_holder(&mut self, place: Place, now: bool) {
        let Some(name) = self.name_of(place) else { return };
        self.parted.insert(place);
        if now {
            self.unbind(place);
        }
        if let Some(neighbour) = &mut self.neighbour {
            neighbour.judge.unbound.extend(self.owners.keys().map(|index| Place::Machine(*index)));
        }
        let request = match place {
            Place::Machine(_) => Request::FriendRemove { name, now },
            Place::Drive(_) => Request::DiskRemove { name, now },
        };
        self.command(self.world.owner, request);
    }

    fn unbind(&mut self, place: Place) {
        self.write_off(place, |_| true);
        self.judge.unbound.insert(place);
        self.judge.check_promises(&self.world);
    }

    /// A friend removes the owner at once (`how` is 1) or in time (2), or lowers its quota (3).
    pub fn take_space_back(&mut self, holder: usize, how: u32) {
        if self.world.node(holder).is_none() {
            return;
        }
        self.unbind(Place::Machine(holder));
        self.parted.insert(Place::Machine(holder));
        if let Some(neighbour) = &mut self.neighbour {
            neighbour.judge.unbound.extend(self.owners.keys().map(|index| Place::Machine(*index)));
        }
        let name = "m0".to_owned();
        let request = match how {
            1 | 2 => Request::FriendRemove { name, now: how == 1 },
            _ => Request::FriendQuota { name, quota: 30_000 },
        };
        self.command(holder, request);
    }

    /// A friend moves its store with the command, or just changes the setting and restarts.
    pub fn move_store(&mut self, holder: usize, by_command: bool) {
        let path = format!("/store-{}", self.log.len());
        self.judge.stores.insert(holder, self.judge.store_at(Place::Machine(holder)));
        if by_command {
            return self.command(holder, Request::HostingMove { path: path.into() });
        }
        self.note(format!("m{holder} sets hosting.path to {path}"));
        let was_running = self.world.node(holder).is_some();
        self.world.stop(holder, false);
        let text = format!("{}hosting.path = '{path}'\n", self.plot.friends_settings());
        let env = self.world.env_of(&self.world.machines[holder].disk.clone());
        let _ = env.disk.write_durably(&paths().config, &[text.as_bytes()]);
        if was_running {
            self.world.start(holder);
        }
    }

    /// Tells the judges which store is served by each friend who has moved one, or would be if it
    /// were started.
    pub fn locate_stores(&mut self) {
        for holder in self.judge.stores.keys().copied().collect::<Vec<_>>() {
            let root = match self.world.node(holder) {
                Some(node) => node.holder.handler.store.root(),
                None => self.world.store_after_restart(holder),
            };
            self.judge.stores.insert(holder, root);
        }
        if let Some(neighbour) = &mut self.neighbour {
            neighbour.judge.stores.clone_from(&self.judge.stores);
        }
    }
}
