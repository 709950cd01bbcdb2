//! Adding and removing holders, and changing their quotas and roles.
//!
//! Invariant: removing a holder only starts a move. The holder stays in the friend list until
//! `deletion` finds that both sides' data has moved, or that the user has said `--now`.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::join_error::join_error;
use super::rosters::Rosters;
use crate::format::code::{Contact, Invite};
use crate::format::escape::{shown, shown_path};
use crate::format::signed::Certificate;
use crate::owner::download::DISK_FOLDER;
use crate::owner::error::{Error, Result};
use crate::owner::ledger::rules::deletion::{Deletions, Scope, Target};
use crate::owner::state::{Links, Presence, SharedState, SyncRequest};
use crate::store::fragment_store::FragmentStore;
use crate::store::friends::{DiskPlace, Friend, FriendList};
use crate::store::groups::Group;
use crate::store::home::Home;
use crate::store::name::sanitize_name;
use crate::store::place::PlaceName;

/// How long adding a holder waits for the first sync with it.
const FIRST_SYNC_TIMEOUT: Duration = Duration::from_secs(20);
/// The quota of a disk for which the user names none.
const NO_QUOTA: u64 = 1 << 60;

pub struct Membership {
    home: Arc<Home>,
    state: SharedState,
    links: Links,
    rosters: Rosters,
}

impl Membership {
    pub fn new(home: Arc<Home>, state: SharedState, links: Links, rosters: Rosters) -> Self {
        Self { home, state, links, rosters }
    }

    pub fn named(&self, name: &str) -> Result<Friend> {
        let not_found =
            || Error::NotFound { kind: "friend", name: shown(name), list: "friend list" };
        self.home.friends.get().named(name).cloned().ok_or_else(not_found)
    }

    pub fn disk_named(&self, name: &str) -> Result<Friend> {
        let not_found = || Error::NotFound { kind: "disk", name: shown(name), list: "disk list" };
        self.named(name).ok().filter(|holder| !holder.kind().is_on_network()).ok_or_else(not_found)
    }

    /// Returns the invite's code.
    pub async fn invite(&self, quota: u64, valid_for: Duration) -> Result<String> {
        let contact = self.links.own_contact();
        let secret = self.home.env.random::<16>();
        if contact.addresses.is_empty() {
            return Err(Error::NoAddress);
        }
        let expires = self.home.env.now().saturating_add(valid_for.as_secs() as i64);
        self.home.edit_friends(move |list| list.open_invite(&secret, quota, expires)).await?;
        Ok(Invite { contact, secret: secret.to_vec(), group: None }.code())
    }

    /// Returns the new friend, and the space that it offers.
    pub async fn join(&self, invite: Invite, quota: u64) -> Result<(Friend, u64)> {
        if invite.contact.installation == self.home.me.installation {
            return Err(Error::InviteRefused(
                "this invite is your own; give it to a friend".into(),
            ));
        }
        let link = self.links.to_contact(invite.contact.clone());
        let name = self.home.me.name.clone();
        let account =
            link.join(invite.secret, name, &self.links.own_contact()).await.map_err(join_error)?;
        let certificate = Certificate::open(
            &account.certificate.unwrap_or_default(),
            invite.contact.installation,
        )
        .map_err(|error| join_error(error.into()))?;
        let is_usable = |contact: &Contact| {
            contact.installation == certificate.installation && !contact.addresses.is_empty()
        };
        let contact = account.contact.as_ref().and_then(Contact::from_pb).filter(is_usable);
        let friend = Friend {
            identity: certificate.identity,
            name: account.name,
            contact: contact.unwrap_or(invite.contact),
            generation: certificate.generation,
            offered: quota,
            ..Friend::default()
        };
        Ok((self.add_holder(friend).await?, account.quota))
    }

    /// Adds a disk, or changes what is known of one.
    pub async fn add_disk(
        &self,
        path: PathBuf,
        name: Option<String>,
        quota: Option<u64>,
        off_site: bool,
    ) -> Result<Friend> {
        let env = self.home.env.clone();
        // Creating a missing directory would put the "disk" on the system disk, at its mount point.
        env.disk.list(&path).map_err(|error| Error::CannotAdd(shown_path(&path), error))?;
        let root = path.join(DISK_FOLDER);
        let place = DiskPlace { path: root.clone(), off_site };
        let store = self.home.env.work(move || FragmentStore::open_or_create(env, root)).await?;
        let default_name =
            || path.file_name().map_or("disk".into(), |name| name.to_string_lossy().into_owned());
        let disk = Friend {
            identity: store.id,
            name: name.unwrap_or_else(default_name),
            offered: quota.unwrap_or(NO_QUOTA),
            disk: Some(place),
            ..Friend::default()
        };
        self.add_holder(disk).await
    }

    /// Returns once the holder has been synced with.
    async fn add_holder(&self, friend: Friend) -> Result<Friend> {
        let slot = self.home.edit_friends(move |list| list.add(friend)).await??;
        self.state.friends_changed();
        self.state.edit(|state| {
            state.holders.allow_contact();
            state.holders.request_sync(slot, SyncRequest::Fresh);
        });
        let synced =
            self.state.wait_until(|state| state.holders.get(slot).is_none_or(Presence::is_idle));
        let _ = tokio::time::timeout(FIRST_SYNC_TIMEOUT, synced).await;
        Ok(self.home.friends.get().at(slot).cloned().unwrap_or_default())
    }

    async fn change(
        &self,
        friend: &Friend,
        change: impl FnOnce(&mut Friend) + Send + 'static,
    ) -> Result<Friend> {
        let slot = friend.slot;
        let apply = move |list: &mut FriendList| {
            let friend = list.at_mut(slot)?;
            change(friend);
            Some(friend.clone())
        };
        let changed = self.home.edit_friends(apply).await?.unwrap_or_else(|| friend.clone());
        self.state.friends_changed();
        self.state.edit(|state| {
            state.ledger.holder_options_changed(&changed);
            state.holders.request_sync(slot, SyncRequest::Normal);
        });
        self.state.save().await?;
        Ok(changed)
    }

    /// Sets the quota that the friend shares with its household. `hosted` is what they all keep
    /// here now. Any excess stays for the grace period.
    pub async fn set_quota(&self, friend: &Friend, quota: u64, hosted: u64) -> Result<Friend> {
        let new_deadline = self.home.grace_deadline();
        let change = move |friend: &mut Friend| {
            // Only a lower quota starts a new grace period.
            let deadline =
                friend.evict_at.filter(|_| quota >= friend.offered).unwrap_or(new_deadline);
            friend.evict_at = (hosted > quota).then_some(deadline);
            friend.offered = quota;
            friend.leaving = false;
        };
        let kin: Vec<Friend> = self.home.friends.get().kin_of(friend).cloned().collect();
        for other in &kin {
            self.change(other, change).await?;
        }
        self.change(friend, change).await
    }

    /// Changes what this computer calls a holder. The holder is not told.
    pub async fn rename(&self, holder: &Friend, wanted: &str) -> Result<Friend> {
        let name = sanitize_name(wanted);
        if name != wanted.trim() {
            return Err(Error::Usage(format!(
                "\"{}\" cannot be a name; use 1 to 48 ordinary characters, with no dash in front",
                shown(wanted)
            )));
        }
        let (slot, new_name) = (holder.slot, name.clone());
        let rename = move |list: &mut FriendList| {
            if list.named(&new_name).is_some_and(|other| other.slot != slot) {
                return None;
            }
            let holder = list.at_mut(slot)?;
            holder.name = new_name;
            Some(holder.clone())
        };
        let taken = || Error::Usage(format!("there is a friend or a disk called {name} already"));
        let renamed = self.home.edit_friends(rename).await?.ok_or_else(taken)?;
        self.state.friends_changed();
        Ok(renamed)
    }

    pub async fn set_guardian(&self, friend: &Friend, guardian: bool) -> Result<Friend> {
        if !friend.kind().can_be_guardian() {
            return Err(Error::Usage(format!(
                "{} is a disk; a guardian must be a friend whose computer is always on",
                friend.name
            )));
        }
        let change = move |friend: &mut Friend| {
            friend.guardian = guardian;
            friend.dormant = false;
        };
        self.change(friend, change).await
    }

    pub async fn set_place(&self, holder: &Friend, place: PlaceName) -> Result<Friend> {
        self.change(holder, move |holder| holder.set_place(place)).await
    }

    /// Starts moving both sides' data. With `now`, there is no grace period.
    pub async fn start_removal(&self, friend: &Friend, now: bool) -> Result<Friend> {
        let deadline = if now { 0.0 } else { self.home.grace_deadline() };
        let member = friend.identity;
        let has_member = |group: &Group| group.members().any(|(identity, _)| identity == member);
        if self.home.groups.get().of(self.home.me.keys.identity()).is_some_and(has_member) {
            self.rosters.amend_charter(move |_, charter| charter.remove(member)).await?;
        }
        self.change(friend, move |friend| friend.start_leaving(deadline)).await
    }

    /// The plan is empty unless the holder may be forgotten now. `hosted` is what it keeps here.
    pub fn plan_removal(&self, friend: &Friend, hosted: u64) -> Deletions {
        let was_recovered = self.home.me.generation > 1;
        self.state.edit_quietly(|state| {
            state.decide_and_apply(Scope::LeavingHolder { friend, hosted, was_recovered })
        })
    }

    /// Takes the holders that a plan names out of the friend list.
    pub async fn forget(&self, deletions: &Deletions) -> io::Result<()> {
        for target in deletions.targets() {
            if let Target::Holder(slot) = *target {
                self.home.edit_friends(move |list| list.remove(slot)).await?;
                self.state.friends_changed();
            }
        }
        Ok(())
    }
}
