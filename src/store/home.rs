//! A node's open home: the keys, settings and lists that its owner and holder sides share.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

pub use super::me::Me;
pub use super::paths::Paths;

use super::clock::SteadyClock;
use super::env::Env;
use super::folders::Folders;
use super::friends::FriendList;
use super::groups::{Group, Groups};
use super::history::History;
use super::notes::Notes;
use super::saved::Saved;
use super::settings::Settings;
use super::siblings::Siblings;
use crate::format::code::Contact;
use crate::format::signed::{Signable, is_plausible_generation};
use crate::format::{Identity, pass, pb};
use crate::sys::{self, Conditions};

pub struct Home {
    pub env: Arc<Env>,
    pub paths: Paths,
    pub me: Me,
    pub friends: Saved<FriendList>,
    pub folders: Saved<Folders>,
    pub groups: Saved<Groups>,
    pub siblings: Saved<Siblings>,
    pub notes: Saved<Notes>,
    pub history: History,
    /// The clock for deadlines, which a wrong date cannot advance.
    pub steady: Arc<SteadyClock>,
    settings: Mutex<Arc<Settings>>,
    conditions: Mutex<Conditions>,
    /// Where the fragment store really is, once it has been opened.
    store_in_use: Mutex<Option<PathBuf>>,
}

impl Home {
    pub fn open(env: Arc<Env>, paths: Paths, me: Me, settings: Settings) -> io::Result<Arc<Self>> {
        env.disk.ensure_dir(&paths.state())?;
        Ok(Arc::new(Self {
            friends: Saved::open(env.disk.clone(), paths.home.join("friends.json"))?,
            folders: Saved::open(env.disk.clone(), paths.home.join("folders.json"))?,
            groups: Saved::open(env.disk.clone(), paths.home.join("groups.json"))?,
            siblings: Saved::open(env.disk.clone(), paths.home.join("siblings.json"))?,
            history: History::open(env.clone(), paths.state().join("history.json")),
            notes: open_notes(&env, paths.notes())?,
            steady: Arc::new(SteadyClock::open(env.clone(), paths.state().join("clock.json"))),
            settings: Mutex::new(Arc::new(settings)),
            conditions: Mutex::default(),
            store_in_use: Mutex::default(),
            env,
            paths,
            me,
        }))
    }

    /// The current settings. They can be reloaded, so long-running tasks should ask again.
    pub fn settings(&self) -> Arc<Settings> {
        self.settings.lock().clone()
    }

    pub fn set_settings(&self, settings: Settings) {
        *self.settings.lock() = Arc::new(settings);
    }

    /// Returns true if they have changed.
    pub fn set_conditions(&self, conditions: Conditions) -> bool {
        std::mem::replace(&mut *self.conditions.lock(), conditions) != conditions
    }

    /// The connection is metered, and the user wants it spared.
    pub fn spares_connection(&self) -> bool {
        let is_metered = self.conditions.lock().is_metered;
        let has_friends = || self.friends.get().friends.iter().any(|it| it.kind().is_on_network());
        is_metered && self.settings().pause_on_metered && has_friends()
    }

    /// The battery is low, and the user wants it spared.
    pub fn spares_battery(&self) -> bool {
        self.conditions.lock().is_battery_low && self.settings().wait_on_low_battery
    }

    /// Upkeep, such as audits and drills, takes both and can always wait.
    pub fn may_do_upkeep(&self) -> bool {
        !self.spares_connection() && !self.spares_battery()
    }

    /// What a friend needs in order to reach this installation at `addresses`.
    pub fn contact(&self, addresses: Vec<libp2p::Multiaddr>) -> Contact {
        let pass = pass::derive(&self.me.keypair, self.friends.get().passes_replaced);
        Contact { installation: self.me.installation, addresses, pass }
    }

    /// When a grace period that starts now ends, on the steady clock.
    pub fn grace_deadline(&self) -> f64 {
        self.steady.now() + self.settings().grace_period.as_secs_f64()
    }

    /// The root of the fragment store that this node keeps for its friends.
    pub fn store_path(&self) -> PathBuf {
        let in_use = self.store_in_use.lock().clone();
        in_use.unwrap_or_else(|| self.store_path_for(&self.settings().hosting_path))
    }

    /// The place that a value of `hosting.path` names.
    pub(super) fn store_path_for(&self, setting: &str) -> PathBuf {
        self.paths.home.join(sys::expand(Path::new(setting)))
    }

    pub(super) fn set_store_in_use(&self, root: PathBuf) {
        *self.store_in_use.lock() = Some(root);
    }

    /// Changes and saves the friend list, on a blocking thread.
    pub async fn edit_friends<R: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut FriendList) -> R + Send + 'static,
    ) -> io::Result<R> {
        let home = self.clone();
        self.env.work(move || home.friends.update(change)).await
    }

    /// Changes and saves the notes, on a blocking thread.
    pub async fn edit_notes(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Notes) + Send + 'static,
    ) -> io::Result<()> {
        let home = self.clone();
        self.env.work(move || home.notes.update(change)).await
    }

    /// Changes and saves the list of folders, on a blocking thread.
    pub async fn edit_folders<R: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Folders) -> R + Send + 'static,
    ) -> io::Result<R> {
        let home = self.clone();
        self.env.work(move || home.folders.update(change)).await
    }

    /// Allows a recovered folder to be backed up again.
    pub async fn release_folder(self: &Arc<Self>, name: String) -> io::Result<()> {
        self.set_held(name.clone(), false).await?;
        self.edit_notes(move |notes| _ = notes.partly_restored.remove(&name)).await
    }

    pub async fn set_held(self: &Arc<Self>, name: String, held: bool) -> io::Result<()> {
        let set = move |all: &mut Folders| {
            if let Some(folder) = all.named_mut(&name) {
                folder.held = held;
            }
        };
        self.edit_folders(set).await
    }

    /// Takes on what the record of the sibling with this number says: its friends, and the other
    /// siblings. Blocks on the disk.
    pub fn adopt_sibling(&self, number: u8, record: &pb::RecordBody) -> io::Result<()> {
        let itself = pb::Sibling { number: number.into(), name: record.name.clone() };
        self.siblings.update(|siblings| {
            siblings.adopt(&[itself], self.me.number);
            siblings.adopt(&record.siblings, self.me.number);
        })?;
        self.friends
            .update(|list| list.adopt_from_sibling(&record.friends, self.me.keys.identity()))
    }

    /// Changes a group, and then the friend list to match. Returns `None` if there is no such
    /// group. Blocks on the disk.
    pub fn change_group<R>(
        &self,
        founder: Identity,
        change: impl FnOnce(&mut Group) -> R,
    ) -> io::Result<Option<R>> {
        let result = self.groups.update(|groups| groups.of_mut(founder).map(change))?;
        let me = self.me.keys.identity();
        let deadline = self.grace_deadline();
        self.friends.update(|friend_list| {
            self.groups.get().update_friend_list(founder, friend_list, me, deadline);
            friend_list.follow_group_members(deadline);
        })?;
        Ok(result)
    }

    /// Merges a roster from a peer into the group that it names, if we are in that group. Blocks
    /// on the disk.
    pub fn merge_roster(&self, roster: &pb::Roster) -> io::Result<()> {
        let Ok(founder) = Identity::parse(&roster.founder) else { return Ok(()) };
        let groups = self.groups.get();
        let Some(group) = groups.of(founder) else { return Ok(()) };
        let is_empty = roster.charter.is_none() && roster.cards.is_empty();
        if is_empty || group.digest() == roster.digest {
            return Ok(());
        }
        // A charter or card with a huge generation could never be replaced, so it is left out.
        let is_plausible = |generation| is_plausible_generation(generation, self.env.now());
        let mut roster = roster.clone();
        roster.cards.retain(|signed| {
            pb::Card::peek(signed).is_ok_and(|card| is_plausible(card.generation))
        });
        roster.charter = roster.charter.filter(|signed| {
            pb::Charter::peek(signed).is_ok_and(|charter| is_plausible(charter.generation))
        });
        self.change_group(founder, |group| group.merge(&roster))?;
        Ok(())
    }
}

/// Opens the notes, and starts them again if the file is damaged.
fn open_notes(env: &Env, path: PathBuf) -> io::Result<Saved<Notes>> {
    match Saved::open(env.disk.clone(), path.clone()) {
        Err(error) if error.kind() == ErrorKind::InvalidData => {
            env.disk.remove(&path)?;
            Saved::open(env.disk.clone(), path)
        }
        opened => opened,
    }
}
