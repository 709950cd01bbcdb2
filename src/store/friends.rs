//! The friend list, as it is kept in `friends.json`: friends, disks and open invites.
//!
//! Invariants:
//! - Identities, names and slots are each unique in the list.
//! - A slot is never used again, so the ledger can never mistake one holder for another.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::holder_kind::HolderKind;
use super::name::sanitize_name;
use super::place::PlaceName;
use crate::format::code::Contact;
use crate::format::signed::Certificate;
use crate::format::{Identity, Installation, pb};
use crate::policy::{Place, Slot};
use crate::sys;

pub const MAX_FRIENDS: usize = 1000;
/// When this many invites are kept, a new one replaces the oldest.
const MAX_INVITES: usize = 256;

/// A holder of our backup: another person's computer, or a disk. [`Friend::kind`] tells which.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Friend {
    /// The small number that stands for this holder in the ledger and in recovery records.
    pub slot: Slot,
    /// For a disk, this is the id of its fragment store.
    pub identity: Identity,
    /// Unique in the list, ignoring case, and safe to show.
    pub name: String,
    pub contact: Contact,
    /// The generation of the installation in `contact`.
    pub generation: u64,
    /// The bytes that they may store here. For a disk, the bytes that we may store on it.
    pub offered: u64,
    /// They repair our backup while we are away.
    pub guardian: bool,
    pub disk: Option<DiskPlace>,
    /// The end of their grace period, on the steady clock. What they then store here beyond
    /// `offered` is erased.
    pub evict_at: Option<f64>,
    /// The user has removed them. They stay in the list until both sides' data has moved.
    pub leaving: bool,
    /// They are leaving only because we no longer share a group. That is undone if we do again.
    pub left_group: bool,
    /// The founder of the group through which they are a friend, if they were not paired.
    pub group: Option<Identity>,
    /// A member of a large group that may store here, but that we neither probe nor store on.
    pub dormant: bool,
    /// `None` until the user has said where it is. It came with version 2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub place: Option<PlaceName>,
    /// We have heard of a computer of theirs that ranks below the one in `contact`. It is usually
    /// an old one, but is the newer if they recovered without hearing of the other.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_other_computer: bool,
    /// The identity with which its household first became a friend, if that is not its own. It
    /// came with version 2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub household: Option<Identity>,
}

/// Where a disk is.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct DiskPlace {
    #[serde(with = "super::saved::path")]
    pub path: PathBuf,
    /// It is kept in another building, so it counts toward the safety of the backup.
    pub off_site: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct OpenInvite {
    /// A hash of the secret, in hex.
    check: String,
    /// The bytes that whoever redeems it may store here.
    offered: u64,
    /// Seconds since 1970.
    expires: i64,
    used_by: Option<Identity>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct FriendList {
    pub friends: Vec<Friend>,
    /// The lowest slot that has never been used.
    next_slot: Slot,
    invites: Vec<OpenInvite>,
    /// Identities that the user removed, which no old record may bring back.
    pub removed: Vec<Identity>,
    /// How many passes of our own have been replaced. It came with version 2.
    #[serde(default)]
    pub passes_replaced: u64,
    /// The date of `hosting stop`, since which friends are asked to move their data away. Their
    /// quotas are kept, for `hosting resume`. It came with version 2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hosting_stopped: Option<i64>,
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

    pub(super) fn with_identity_mut(&mut self, identity: Identity) -> Option<&mut Friend> {
        self.friends.iter_mut().find(|friend| friend.identity == identity)
    }

    pub fn with_installation(&self, installation: Installation) -> Option<&Friend> {
        self.friends.iter().find(|friend| {
            friend.kind().is_on_network() && friend.contact.installation == installation
        })
    }

    /// Finds a friend by name, ignoring case.
    pub fn named(&self, name: &str) -> Option<&Friend> {
        self.friends.iter().find(|friend| friend.name.to_lowercase() == name.to_lowercase())
    }

    /// The number of a holder's named place, which is the slot of the first holder there.
    pub fn place_of(&self, holder: &Friend) -> Option<Place> {
        let Some(PlaceName::Named(_)) = holder.place else { return None };
        self.friends.iter().find(|other| other.place == holder.place).map(|first| first.slot)
    }

    /// A name to show for a slot, even if its friend has been removed.
    pub fn name_of(&self, slot: Slot) -> String {
        self.at(slot).map_or_else(|| "a former friend".into(), |friend| friend.name.clone())
    }

    /// Adds a friend under a free name and slot, or renews the pairing with a known one. A new
    /// friend keeps the slot that it comes with, unless that or a higher one has been used.
    pub fn add(&mut self, mut friend: Friend) -> Result<Slot, PairError> {
        self.removed.retain(|identity| *identity != friend.identity);
        if let Some(known) = self.with_identity_mut(friend.identity) {
            known.renew_pairing(friend);
            return Ok(known.slot);
        }
        if self.friends.len() >= MAX_FRIENDS {
            return Err(PairError::TooMany);
        }
        let slot = friend.slot.max(self.next_slot);
        self.next_slot = slot.checked_add(1).ok_or(PairError::TooMany)?;
        friend.slot = slot;
        friend.name = self.unused_name(&friend.name);
        self.friends.push(friend);
        Ok(slot)
    }

    /// Returns `wanted`, made safe to show. If that is taken, it gets "-2", "-3" and so on.
    fn unused_name(&self, wanted: &str) -> String {
        let base = sanitize_name(wanted);
        let mut name = base.clone();
        let mut number = 1;
        while self.named(&name).is_some() {
            number += 1;
            name = format!("{base}-{number}");
        }
        name
    }

    /// Adds a friend from a recovery record or a group, unless the user removed it or the list is
    /// full. A known friend is left as it is, except that it may stop being dormant.
    pub(super) fn add_unless_removed(&mut self, friend: Friend) {
        if let Some(known) = self.with_identity_mut(friend.identity) {
            known.dormant &= friend.dormant;
        } else if !self.removed.contains(&friend.identity) {
            let _ = self.add(friend);
        }
    }

    /// Adds a friend from a recovery record. If it was leaving, it gets a new grace period that
    /// ends at `deadline`.
    pub fn adopt(&mut self, entry: &pb::FriendEntry, deadline: f64) {
        let Some(mut friend) = Friend::from_pb(entry) else { return };
        if entry.leaving {
            friend.start_leaving(deadline);
        }
        self.add_unless_removed(friend);
    }

    /// The friends that this node probes and stores on.
    pub fn active(&self) -> impl Iterator<Item = &Friend> {
        self.friends.iter().filter(|friend| !friend.dormant)
    }

    /// A copy that has the active friends and nothing else.
    pub fn only_active(&self) -> Self {
        Self { friends: self.active().cloned().collect(), ..Self::default() }
    }

    /// Drops a friend from the list. Unless it only left a group, it is remembered as removed.
    pub fn remove(&mut self, slot: Slot) {
        if let Some(friend) = self.at(slot)
            && !friend.left_group
        {
            self.removed.push(friend.identity);
        }
        keep_newest(&mut self.removed, MAX_FRIENDS);
        self.friends.retain(|friend| friend.slot != slot);
    }

    /// Records a friend's installation and addresses, unless one of higher rank is known or the
    /// contact has no addresses.
    pub fn update_contact(&mut self, certificate: &Certificate, contact: Contact) {
        let Some(friend) = self.with_identity_mut(certificate.identity) else { return };
        let is_same = certificate.installation == friend.contact.installation;
        let is_newer = certificate.rank() > (friend.generation, friend.contact.installation);
        if !is_same && !is_newer {
            friend.has_other_computer = true;
        } else if !contact.addresses.is_empty() {
            friend.has_other_computer &= is_same;
            friend.generation = friend.generation.max(certificate.generation);
            friend.contact = Contact { installation: certificate.installation, ..contact };
        }
    }

    /// Records a new invite. Only a hash of its secret is kept.
    pub fn open_invite(&mut self, secret: &[u8], offered: u64, expires: i64) {
        let check = blake3::hash(secret).to_string();
        self.invites.push(OpenInvite { check, offered, expires, used_by: None });
        keep_newest(&mut self.invites, MAX_INVITES);
    }

    /// Uses up an invite to add `friend`. The same friend may redeem it again, in case our first
    /// answer was lost.
    pub fn redeem(&mut self, secret: &[u8], friend: Friend, now: i64) -> Result<Slot, PairError> {
        let check = blake3::hash(secret).to_string();
        let index = self.invites.iter().position(|invite| invite.check == check);
        let index = index.ok_or(PairError::Unknown)?;
        let invite = &self.invites[index];
        let identity = friend.identity;
        if let Some(used_by) = invite.used_by {
            return match self.with_identity(identity) {
                Some(known) if used_by == identity && !known.leaving => Ok(known.slot),
                _ => Err(PairError::Used),
            };
        }
        if now > invite.expires {
            return Err(PairError::Expired);
        }
        let slot = self.add(Friend { offered: invite.offered, ..friend })?;
        self.invites[index].used_by = Some(identity);
        Ok(slot)
    }
}

/// Removes items from the front until at most `limit` are left.
fn keep_newest<T>(items: &mut Vec<T>, limit: usize) {
    let excess = items.len().saturating_sub(limit);
    items.drain(..excess);
}

/// How a holder is reached.
pub enum Location<'a> {
    Network(&'a Contact),
    Disk(&'a DiskPlace),
}

impl Friend {
    pub fn kind(&self) -> HolderKind {
        HolderKind::of(self.disk.as_ref())
    }

    /// Whether it would survive a fire or a theft at our home.
    pub fn is_off_site(&self) -> bool {
        match self.location() {
            Location::Network(_) => self.place != Some(PlaceName::Here),
            Location::Disk(place) => place.off_site,
        }
    }

    pub fn set_place(&mut self, place: PlaceName) {
        if let Some(disk) = &mut self.disk {
            disk.off_site = place != PlaceName::Here;
        }
        self.place = Some(place);
    }

    pub fn location(&self) -> Location<'_> {
        match &self.disk {
            Some(place) => Location::Disk(place),
            None => Location::Network(&self.contact),
        }
    }

    /// Updates a known friend from a new pairing, and cancels its removal if that was under way.
    fn renew_pairing(&mut self, new: Friend) {
        // `disk add` says anew whether a disk is off-site, which overrules an older place.
        if new.disk.as_ref().is_some_and(|disk| disk.off_site != self.is_off_site()) {
            self.place = None;
        }
        // Pairing again never takes space away from a friend. Only `friend quota` does that, since
        // it gives a grace period.
        self.offered =
            if new.kind().stores_data_here() { self.offered.max(new.offered) } else { new.offered };
        if new.generation >= self.generation {
            self.contact = new.contact;
            self.generation = new.generation;
        }
        self.disk = new.disk;
        self.group = new.group;
        self.dormant = false;
        self.cancel_leaving();
    }

    /// Starts removing this friend. What it stores here is erased at `deadline` at the latest.
    pub fn start_leaving(&mut self, deadline: f64) {
        self.leaving = true;
        self.guardian = false;
        self.left_group = false;
        // An earlier deadline stays only if it already applied to all of the friend's data.
        self.evict_at = match self.evict_at {
            Some(earlier) if self.offered == 0 => Some(earlier.min(deadline)),
            _ => Some(deadline),
        };
        if self.kind().stores_data_here() {
            self.offered = 0;
        }
    }

    pub(super) fn cancel_leaving(&mut self) {
        self.leaving = false;
        self.left_group = false;
        self.evict_at = None;
    }

    /// The friend's entry in a recovery record.
    pub fn to_pb(&self) -> pb::FriendEntry {
        let disk = self.disk.as_ref();
        pb::FriendEntry {
            identity: self.identity.to_vec(),
            name: self.name.clone(),
            slot: self.slot.into(),
            contact: self.kind().is_on_network().then(|| self.contact.to_pb()),
            generation: self.generation,
            offered: self.offered,
            guardian: self.guardian,
            leaving: self.leaving && !self.left_group,
            group: self.group.map(Identity::to_vec).unwrap_or_default(),
            disk_path: disk.map(|disk| sys::path_bytes(&disk.path)).unwrap_or_default(),
            off_site: disk.is_some_and(|disk| disk.off_site),
            place: self.place.clone().map(String::from).unwrap_or_default(),
            household: self.household.map(Identity::to_vec).unwrap_or_default(),
        }
    }

    /// Reads an entry of a recovery record. Returns `None` if its slot or identity is invalid.
    pub fn from_pb(entry: &pb::FriendEntry) -> Option<Self> {
        let place =
            || DiskPlace { path: sys::path_from(&entry.disk_path), off_site: entry.off_site };
        Some(Self {
            slot: entry.slot.try_into().ok()?,
            identity: Identity::parse(&entry.identity).ok()?,
            name: sanitize_name(&entry.name),
            contact: entry.contact.as_ref().and_then(Contact::from_pb).unwrap_or_default(),
            generation: entry.generation,
            offered: entry.offered,
            guardian: entry.guardian,
            group: Identity::parse(&entry.group).ok(),
            disk: (!entry.disk_path.is_empty()).then(place),
            place: (!entry.place.is_empty()).then(|| entry.place.clone().into()),
            household: Identity::parse(&entry.household).ok(),
            ..Self::default()
        })
    }
}
