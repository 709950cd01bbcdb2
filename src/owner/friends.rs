//! Pairing, disks, quotas and parting.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::ledger::RowState;
use super::remote::DISK_FOLDER;
use super::{Error, Owner, Result, State};
use crate::format::code::{Contact, Invite};
use crate::format::escape::{shown, shown_path};
use crate::format::pb::RefusalCode;
use crate::format::signed::Certificate;
use crate::net::NetError;
use crate::store::fragment_store::FragmentStore;
use crate::store::friends::{DiskPlace, Friend};
use crate::store::groups::Group;

pub(super) fn not_joined(error: NetError) -> Error {
    let next = match error {
        NetError::Refused { code: RefusalCode::BadInvite, detail } => {
            return Error::InviteRefused(detail);
        }
        NetError::Hidden => {
            "if their daemon is running, try the other way round, with your invite. If you are both behind routers, \
             one of you must switch on UPnP or forward a port, or first pair with someone reachable; \
             `p2pbackup doctor` says how"
        }
        _ => "ask them to start `p2pbackup daemon`, then try the same code again",
    };
    Error::Peer { who: "your friend".into(), error, next }
}

impl Owner {
    pub async fn invite(self: &Arc<Self>, quota: u64, valid_for: Duration) -> Result<String> {
        let (contact, secret) = (self.contact(), self.home.env.random::<16>());
        if contact.addresses.is_empty() {
            return Err(Error::NoAddress);
        }
        let expires = self.home.env.now().saturating_add(valid_for.as_secs() as i64);
        self.home.edit_friends(move |book| book.open_invite(&secret, quota, expires)).await?;
        Ok(Invite { contact, secret: secret.to_vec(), group: None }.code())
    }

    /// Gives the new friend, and the space that it offers.
    pub async fn join(self: &Arc<Self>, invite: Invite, quota: u64) -> Result<(Friend, u64)> {
        if invite.contact.installation == self.home.me.installation {
            return Err(Error::InviteRefused(
                "this invite is your own; give it to a friend".into(),
            ));
        }
        let stranger = Friend { contact: invite.contact.clone(), ..Friend::default() };
        let link = self.link_in(&State::default(), &stranger);
        let account = link
            .join(invite.secret, self.home.me.name.clone(), &self.contact())
            .await
            .map_err(not_joined)?;
        let certificate = Certificate::open(
            &account.certificate.unwrap_or_default(),
            invite.contact.installation,
        )
        .map_err(|error| not_joined(error.into()))?;
        let is_usable = |contact: &Contact| {
            contact.installation == certificate.installation && !contact.addresses.is_empty()
        };
        let contact = account
            .contact
            .as_ref()
            .and_then(Contact::from_pb)
            .filter(is_usable)
            .unwrap_or(invite.contact);
        let friend = Friend {
            identity: certificate.identity,
            name: account.name,
            contact,
            generation: certificate.generation,
            offered: quota,
            ..stranger
        };
        Ok((self.welcome(friend).await?, account.quota))
    }

    /// Adds a holder, and returns once it has been visited.
    async fn welcome(self: &Arc<Self>, friend: Friend) -> Result<Friend> {
        let slot = self.home.edit_friends(move |book| book.add(friend)).await??;
        self.friends_changed();
        self.edit(|state| {
            state.active = true;
            state.presence.entry(slot).and_modify(|presence| presence.ask(true));
        });
        let visited = self.wait_until(|state| {
            state
                .presence
                .get(&slot)
                .is_none_or(|presence| presence.asked.is_none() && !presence.visiting)
                .then_some(())
        });
        let _ = tokio::time::timeout(Duration::from_secs(20), visited).await;
        Ok(self.home.friends.get().at(slot).cloned().unwrap_or_default())
    }

    /// Adds a disk, or changes what is known of one.
    pub async fn add_disk(
        self: &Arc<Self>,
        path: PathBuf,
        name: Option<String>,
        quota: Option<u64>,
        off_site: bool,
    ) -> Result<Friend> {
        let (env, root) = (self.home.env.clone(), path.join(DISK_FOLDER));
        // Making the directory would put the "disk" on the system disk, under an empty mount point.
        env.disk.list(&path).map_err(|error| Error::CannotAdd(shown_path(&path), error))?;
        let place = DiskPlace { path: root.clone(), off_site };
        let store = self.work(move |_| FragmentStore::create(env, root)).await?;
        let name = name.unwrap_or_else(|| {
            path.file_name().map_or("disk".into(), |name| name.to_string_lossy().into_owned())
        });
        self.welcome(Friend {
            identity: store.id,
            name,
            offered: quota.unwrap_or(1 << 60),
            disk: Some(place),
            ..Friend::default()
        })
        .await
    }

    pub fn friend(&self, name: &str) -> Result<Friend> {
        self.home.friends.get().named(name).cloned().ok_or_else(|| Error::NotFound {
            kind: "friend",
            name: shown(name),
            list: "friend list",
        })
    }

    async fn change_friend(
        self: &Arc<Self>,
        friend: &Friend,
        change: impl FnOnce(&mut Friend) + Send + 'static,
    ) -> Result<Friend> {
        let slot = friend.slot;
        let changed = self
            .home
            .edit_friends(move |book| {
                book.at_mut(slot).map(|friend| (change(friend), friend.clone()).1)
            })
            .await?;
        self.friends_changed();
        let changed = changed.unwrap_or_else(|| friend.clone());
        self.edit(|state| {
            self.mark_leaving(state, &changed);
            state.presence.entry(slot).and_modify(|presence| presence.ask(false));
            state.touch();
        });
        Ok(self.save().await.map(|()| changed)?)
    }

    /// `hosted` is what the friend keeps here now. Any excess stays for the grace period.
    pub async fn set_quota(
        self: &Arc<Self>,
        friend: &Friend,
        quota: u64,
        hosted: u64,
    ) -> Result<Friend> {
        let deadline = self.home.grace_deadline();
        let change = move |friend: &mut Friend| {
            let keeps_deadline = friend.evict_at.filter(|_| quota >= friend.offered);
            friend.evict_at = (hosted > quota).then(|| keeps_deadline.unwrap_or(deadline));
            (friend.offered, friend.leaving) = (quota, false);
        };
        self.change_friend(friend, change).await
    }

    pub async fn set_guardian(self: &Arc<Self>, friend: &Friend, guardian: bool) -> Result<Friend> {
        if friend.disk.is_some() {
            return Err(Error::Usage(format!(
                "{} is a disk; a guardian must be a friend whose computer is always on",
                friend.name
            )));
        }
        let changed = self
            .change_friend(friend, move |friend| {
                (friend.guardian, friend.dormant) = (guardian, false)
            })
            .await?;
        self.catch_up().await;
        Ok(changed)
    }

    /// Starts the parting. The node ends it once both sides' data has moved.
    pub async fn remove_friend(self: &Arc<Self>, friend: &Friend, now: bool) -> Result<Friend> {
        let deadline = if now { 0.0 } else { self.home.grace_deadline() };
        let is_member =
            |group: &Group| group.members().any(|(member, _)| member == friend.identity);
        if self.home.groups.get().of(self.home.me.keys.identity()).is_some_and(is_member) {
            self.expel(friend.identity).await?;
        }
        self.change_friend(friend, move |friend| friend.start_leaving(deadline)).await
    }

    /// Whether a friend who is leaving can be forgotten: nothing of ours depends on it, and it has
    /// nothing here or has had its time.
    pub fn may_forget(&self, friend: &Friend, hosted: u64) -> bool {
        let mut state = self.state.lock();
        let view = self.view(&state);
        let is_due = friend.evict_at.is_none_or(|at| view.now >= at);
        let wanted = state.ledger.wanted();
        let is_held =
            |pack: &&super::ledger::Pack| pack.holdings().any(|(slot, _)| slot == friend.slot);
        let is_elsewhere = |pack: &super::ledger::Pack| {
            let mut pack = pack.clone();
            pack.drop_holder(friend.slot);
            view.spread(&pack).is_restorable()
                && (is_due || view.loss(&view.spread(&pack)) <= view.world.thresholds.max_loss)
        };
        let held: Vec<_> =
            state.ledger.packs_in(&wanted).map(|(_, pack)| pack).filter(is_held).collect();
        // Before the deadline a friend is kept until it has been told to delete; a disk is just left as it is.
        let has_moved = if is_due || friend.disk.is_some() {
            held.iter().all(|pack| is_elsewhere(pack))
        } else {
            held.is_empty()
        };
        let is_forced = friend.evict_at == Some(0.0) || (is_due && !view.is_present(friend.slot));
        state.uploads.stale |= !has_moved;
        // A ledger that is being rebuilt does not show yet what the friend holds.
        let (ledger, is_recovered) = (&state.ledger, self.home.me.generation > 1);
        let is_rebuilding = (is_recovered && ledger.packs.is_empty())
            || ledger.packs.values().any(|pack| pack.adopted);
        let is_known = state.foreign.is_empty()
            && (!is_rebuilding || ledger.peers.get(&friend.slot).is_some_and(|peer| peer.listed));
        friend.leaving && (is_forced || (is_known && has_moved && (is_due || hosted == 0)))
    }

    /// Marks the rows that must move off a holder: all, if either side is parting, or else as many
    /// as it keeps beyond its quota.
    pub(super) fn mark_leaving(&self, state: &mut State, friend: &Friend) {
        let peer = state.ledger.peer(friend.slot).clone();
        let mut excess = match peer.evicts_at {
            _ if friend.leaving => u64::MAX,
            Some(_) if peer.quota == 0 => u64::MAX,
            Some(_) => (peer.used - peer.deleted.min(peer.used) + peer.reserved())
                .saturating_sub(peer.quota),
            None => 0,
        };
        // Catalogs last, as they are small; and from the newest, so that the choice stays the same.
        for is_catalog in [false, true] {
            for pack in
                state.ledger.packs.values_mut().rev().filter(|pack| pack.is_catalog == is_catalog)
            {
                let length = u64::from(pack.length);
                for coding in &mut pack.codings {
                    let length = length.div_ceil(coding.k.into());
                    let Some(row) = coding.row_mut(friend.slot) else { continue };
                    row.state = match row.state {
                        RowState::Held | RowState::Listed if excess > 0 => RowState::Leaving,
                        RowState::Leaving if excess == 0 => RowState::Listed,
                        same => same,
                    };
                    excess = excess.saturating_sub(length);
                }
            }
        }
    }
}
