//! Friends, disks and open invites.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::holder_kind::HolderKind;
use crate::format::code::Contact;
use crate::format::signed::Certificate;
use crate::format::{Identity, Installation, escape, pb};
use crate::policy::Slot;
use crate::sys;

pub const MAX_FRIENDS: usize = 1000;
const MAX_INVITES: usize = 256;
const MAX_NAME: usize = 48;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Friend {
    pub slot: Slot,
    pub identity: Identity,
    /// Unique in the book, and safe to show.
    pub name: String,
    pub contact: Contact,
    /// Of the installation in `contact`.
    pub generation: u64,
    /// The space they may use here; for a disk, the space we may use on it.
    pub offered: u64,
    /// They look after our backup while we are away.
    pub guardian: bool,
    pub disk: Option<DiskPlace>,
    /// When, on the steady clock, what they keep here beyond `offered` is dropped.
    pub evict_at: Option<f64>,
    /// The user has removed them. They stay in the book until both sides' data has moved.
    pub leaving: bool,
    /// The parting came from a group, so it is undone if they share one again.
    pub left_group: bool,
    /// The founder of the group through which they are a friend, if they were not paired.
    pub group: Option<Identity>,
    /// A member of a large group that may store here, but that we neither probe nor store on.
    pub dormant: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct DiskPlace {
    #[serde(with = "super::saved::path")]
    pub path: PathBuf,
    pub off_site: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct OpenInvite {
    /// A hash of the secret, in hex.
    check: String,
    offered: u64,
    /// Seconds since 1970.
    expires: i64,
    used_by: Option<Identity>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct FriendList {
    pub friends: Vec<Friend>,
    next_slot: Slot,
    invites: Vec<OpenInvite>,
    /// Identities that the user removed, which no old record may bring back.
    pub removed: Vec<Identity>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PairError {
    #[error("this invite is not one that your friend has open; ask for a new one")]
    Unknown,
    #[error("this invite has already been used; ask your friend for a new one")]
    Used,
    #[error("this invite has expired; ask your friend for a new one")]
    Expired,
    #[error("a node can have at most {MAX_FRIENDS} friends")]
    TooMany,
}

/// A name as a peer gave it, made fit to show and to type.
pub fn tidy_name(name: &str) -> String {
    let name: String = name.chars().filter(|c| !escape::is_steering(*c)).take(MAX_NAME).collect();
    match name.trim().trim_start_matches('-') {
        "" => "friend".into(),
        name => name.into(),
    }
}

impl FriendList {
    pub fn at(&self, slot: Slot) -> Option<&Friend> {
        self.friends.iter().find(|friend| friend.slot == slot)
    }

    pub fn at_mut(&mut self, slot: Slot) -> Option<&mut Friend> {
        self.friends.iter_mut().find(|friend| friend.slot == slot)
    }

    pub fn with_identity(&self, identity: Identity) -> Option<&Friend> {
        self.friends.iter().find(|friend| friend.identity == identity)
    }

    pub fn with_installation(&self, installation: Installation) -> Option<&Friend> {
        self.friends
            .iter()
            .find(|friend| friend.disk.is_none() && friend.contact.installation == installation)
    }

    pub fn named(&self, name: &str) -> Option<&Friend> {
        self.friends.iter().find(|friend| friend.name.to_lowercase() == name.to_lowercase())
    }

    pub fn name_of(&self, slot: Slot) -> String {
        self.at(slot).map_or_else(|| "a former friend".into(), |friend| friend.name.clone())
    }

    /// Adds a friend under a free name and slot, or renews the pairing with a known one.
    pub fn add(&mut self, mut friend: Friend) -> Result<Slot, PairError> {
        self.removed.retain(|identity| *identity != friend.identity);
        if let Some(known) = self.friends.iter_mut().find(|known| known.identity == friend.identity)
        {
            if friend.generation >= known.generation {
                (known.contact, known.generation) = (friend.contact, friend.generation);
            }
            // Pairing again never takes space away: only `friend quota` does, with its grace period.
            known.offered = if friend.disk.is_some() {
                friend.offered
            } else {
                known.offered.max(friend.offered)
            };
            (known.disk, known.leaving, known.evict_at) = (friend.disk, false, None);
            (known.group, known.dormant, known.left_group) = (friend.group, false, false);
            return Ok(known.slot);
        }
        friend.slot = friend.slot.max(self.next_slot);
        self.next_slot = friend
            .slot
            .checked_add(1)
            .filter(|_| self.friends.len() < MAX_FRIENDS)
            .ok_or(PairError::TooMany)?;
        let base = tidy_name(&friend.name);
        let mut names = std::iter::once(base.clone()).chain((2..).map(|n| format!("{base}-{n}")));
        friend.name = names.find(|name| self.named(name).is_none()).unwrap_or_default();
        self.friends.push(friend);
        Ok(self.next_slot - 1)
    }

    /// Takes on a friend from a recovery record or a group, unless it was removed.
    pub fn take_on(&mut self, friend: Friend) {
        match self.friends.iter_mut().find(|known| known.identity == friend.identity) {
            Some(known) => known.dormant &= friend.dormant,
            None if self.removed.contains(&friend.identity) => {}
            None => _ = self.add(friend),
        }
    }

    /// A parting that was under way starts again, to end by `deadline`.
    pub fn adopt(&mut self, entry: &pb::FriendEntry, deadline: f64) {
        let Some(mut friend) = Friend::from_pb(entry) else { return };
        if entry.leaving {
            friend.start_leaving(deadline);
        }
        self.take_on(friend);
    }

    /// Those that this node probes and stores on.
    pub fn active(&self) -> impl Iterator<Item = &Friend> {
        self.friends.iter().filter(|friend| !friend.dormant)
    }

    pub fn only_active(&self) -> Self {
        Self { friends: self.active().cloned().collect(), ..Self::default() }
    }

    pub fn remove(&mut self, slot: Slot) {
        self.removed.extend(
            self.at(slot).filter(|friend| !friend.left_group).map(|friend| friend.identity),
        );
        self.removed.drain(..self.removed.len().saturating_sub(MAX_FRIENDS));
        self.friends.retain(|friend| friend.slot != slot);
    }

    /// Follows a friend to its newest installation and addresses.
    pub fn update_contact(&mut self, certificate: &Certificate, contact: Contact) {
        let Some(friend) =
            self.friends.iter_mut().find(|friend| friend.identity == certificate.identity)
        else {
            return;
        };
        let is_newest = (certificate.generation, certificate.installation)
            >= (friend.generation, friend.contact.installation);
        if is_newest && !contact.addresses.is_empty() {
            friend.generation = certificate.generation;
            friend.contact = Contact { installation: certificate.installation, ..contact };
        }
    }

    pub fn open_invite(&mut self, secret: &[u8], offered: u64, expires: i64) {
        self.invites.drain(..self.invites.len().saturating_sub(MAX_INVITES - 1));
        self.invites.push(OpenInvite {
            check: blake3::hash(secret).to_string(),
            offered,
            expires,
            used_by: None,
        });
    }

    /// Spends an invite on `friend`. The same friend may repeat itself, in case our answer was lost.
    pub fn redeem(&mut self, secret: &[u8], friend: Friend, now: i64) -> Result<Slot, PairError> {
        let check = blake3::hash(secret).to_string();
        let place = self
            .invites
            .iter()
            .position(|invite| invite.check == check)
            .ok_or(PairError::Unknown)?;
        let (invite, identity) = (&self.invites[place], friend.identity);
        match (invite.used_by, self.with_identity(identity)) {
            (Some(user), Some(known)) if user == identity && !known.leaving => {
                return Ok(known.slot);
            }
            (Some(_), _) => return Err(PairError::Used),
            (None, _) if now > invite.expires => return Err(PairError::Expired),
            (None, _) => {}
        }
        let slot = self.add(Friend { offered: invite.offered, ..friend })?;
        self.invites[place].used_by = Some(identity);
        Ok(slot)
    }
}

impl Friend {
    pub fn kind(&self) -> HolderKind {
        match self.disk {
            Some(_) => HolderKind::Disk,
            None => HolderKind::Friend,
        }
    }

    /// Starts a parting, with what they keep here dropped at `deadline` at the latest.
    pub fn start_leaving(&mut self, deadline: f64) {
        (self.leaving, self.guardian, self.left_group) = (true, false, false);
        self.evict_at = Some(
            self.evict_at.filter(|_| self.offered == 0).map_or(deadline, |at| at.min(deadline)),
        );
        self.offered = if self.disk.is_some() { self.offered } else { 0 };
    }

    pub fn to_pb(&self) -> pb::FriendEntry {
        pb::FriendEntry {
            identity: self.identity.to_vec(),
            name: self.name.clone(),
            slot: self.slot.into(),
            contact: self.disk.is_none().then(|| self.contact.to_pb()),
            generation: self.generation,
            offered: self.offered,
            guardian: self.guardian,
            leaving: self.leaving && !self.left_group,
            group: self.group.map(Identity::to_vec).unwrap_or_default(),
            disk_path: self
                .disk
                .as_ref()
                .map(|disk| sys::path_bytes(&disk.path))
                .unwrap_or_default(),
            off_site: self.disk.as_ref().is_some_and(|disk| disk.off_site),
        }
    }

    pub fn from_pb(entry: &pb::FriendEntry) -> Option<Self> {
        let place =
            || DiskPlace { path: sys::path_from(&entry.disk_path), off_site: entry.off_site };
        Some(Self {
            slot: entry.slot.try_into().ok()?,
            identity: Identity::parse(&entry.identity).ok()?,
            name: tidy_name(&entry.name),
            contact: entry.contact.as_ref().and_then(Contact::from_pb).unwrap_or_default(),
            generation: entry.generation,
            offered: entry.offered,
            guardian: entry.guardian,
            group: Identity::parse(&entry.group).ok(),
            disk: (!entry.disk_path.is_empty()).then(place),
            ..Self::default()
        })
    }
}
