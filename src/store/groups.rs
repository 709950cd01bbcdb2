//! The groups that this node is in, as they are kept in `groups.json`.
//!
//! A group is a set of people who are all each other's friends without pairing one by one. It is
//! described by a *charter*, in which its founder says who may join and who has been removed, and
//! by one *card* for each member, with that member's name and addresses. Members pass these on to
//! each other in messages called *rosters*.
//!
//! Invariant: a charter or card is stored only after its signature has been checked, and is
//! replaced only by a newer one. Members therefore converge whatever order rosters arrive in.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::friends::{Friend, FriendList};
use crate::format::code::Contact;
use crate::format::hex;
use crate::format::signed::{Certificate, Signable};
use crate::format::{Identity, pb};

pub const MAX_GROUPS: usize = 16;
pub const MAX_MEMBERS: usize = 500;
/// The cards of so many former members are kept, lest an older card bring one of them back.
const MAX_FORMER_MEMBERS: usize = 500;
/// The most cards that are sent in one roster, which keeps it within a frame.
const MAX_CARDS_PER_ROSTER: usize = 200;

/// The generation and sequence of a charter or card. The greater is the newer.
type Order = (u64, u64);

/// A charter or card whose signature was checked when it arrived.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct VerifiedMessage {
    order: Order,
    #[serde(with = "hex")]
    body: Vec<u8>,
    #[serde(with = "hex")]
    signature: Vec<u8>,
}

impl VerifiedMessage {
    fn new(order: Order, signed: &pb::Signed) -> Self {
        Self { order, body: signed.body.clone(), signature: signed.signature.clone() }
    }

    /// The message as it was signed, for passing on.
    pub fn signed(&self) -> pb::Signed {
        pb::Signed { body: self.body.clone(), signature: self.signature.clone() }
    }

    /// Decodes the message. Gives the default value if it cannot be decoded.
    pub fn read<M: Signable>(&self) -> M {
        M::decode(&self.body[..]).unwrap_or_default()
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Group {
    /// The founder's identity also identifies the group.
    pub founder: Identity,
    /// The bytes that each member may store here.
    pub offered: u64,
    /// Our proof that we had the group's code when we joined.
    #[serde(with = "hex")]
    pub ticket: Vec<u8>,
    /// The secret of the code that is open for joining. Only the founder has it.
    #[serde(with = "hex")]
    pub secret: Vec<u8>,
    /// This node has left the group.
    pub has_left: bool,
    pub charter: VerifiedMessage,
    /// The newest card of each member, and of former members.
    pub cards: BTreeMap<Identity, VerifiedMessage>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Groups {
    pub groups: Vec<Group>,
}

/// The first 8 bytes of an identity, which stand for it in a roster's `known` list.
fn short_id(identity: &Identity) -> u64 {
    u64::from_be_bytes(identity.0.as_chunks().0[0])
}

impl Groups {
    pub fn of(&self, founder: Identity) -> Option<&Group> {
        self.groups.iter().find(|group| group.founder == founder)
    }

    pub fn of_mut(&mut self, founder: Identity) -> Option<&mut Group> {
        self.groups.iter_mut().find(|group| group.founder == founder)
    }

    /// Adds a group from a recovery record. The record has no cards; any member can send them.
    pub fn adopt(&mut self, membership: &pb::Membership) {
        let pb::Membership { founder, offered, ticket, charter, secret } = membership.clone();
        if let Ok(founder) = Identity::parse(&founder)
            && self.of(founder).is_none()
            && self.groups.len() < MAX_GROUPS
        {
            let mut group = Group { founder, offered, ticket, secret, ..Group::default() };
            group.merge(&pb::Roster { charter, ..Default::default() });
            self.groups.push(group);
        }
    }

    /// Brings the friend list into line with every group, after a change to the group of `founder`.
    /// Friends who must leave get a grace period that ends at `deadline`.
    pub(super) fn update_friend_list(
        &self,
        founder: Identity,
        friend_list: &mut FriendList,
        me: Identity,
        deadline: f64,
    ) {
        // The changed group goes first. The others can then keep as a friend anyone who has left
        // it but is still in one of them.
        let others = self.groups.iter().filter(|group| group.founder != founder);
        for group in self.of(founder).into_iter().chain(others) {
            group.update_friend_list(friend_list, me, deadline);
        }
    }
}

impl Group {
    /// The group's entry in a recovery record.
    pub fn membership(&self) -> pb::Membership {
        pb::Membership {
            founder: self.founder.to_vec(),
            offered: self.offered,
            ticket: self.ticket.clone(),
            secret: self.secret.clone(),
            charter: Some(self.charter.signed()),
        }
    }

    /// Those who have not left, and whom the charter does not shut out.
    pub fn members(&self) -> impl Iterator<Item = (Identity, pb::Card)> + '_ {
        let charter: pb::Charter = self.charter.read();
        let cards = self.cards.iter().map(|(identity, card)| (*identity, card.read::<pb::Card>()));
        cards.filter(move |(_, card)| !card.has_left && !charter.shuts_out(card))
    }

    /// Whether the charter shuts this node out, whose card may be missing after `recover`.
    pub fn is_shut_out(&self, me: Identity) -> bool {
        let card =
            pb::Card { identity: me.to_vec(), ticket: self.ticket.clone(), ..<_>::default() };
        self.charter.read::<pb::Charter>().shuts_out(&card)
    }

    /// A hash of the cards and the charter. Members with equal digests have nothing to exchange.
    pub fn digest(&self) -> u64 {
        let mut hasher = blake3::Hasher::new();
        for card in self.cards.values() {
            hasher.update(&card.signature);
        }
        hasher.update(&self.charter.signature);
        u64::from_be_bytes(hasher.finalize().as_bytes().as_chunks().0[0])
    }

    /// Merges a roster, keeping whatever in it is validly signed and newer than what is stored.
    pub fn merge(&mut self, roster: &pb::Roster) {
        if let Some(signed) = &roster.charter {
            self.merge_charter(signed);
        }
        let charter: pb::Charter = self.charter.read();
        let is_stored = |signed: &pb::Signed| {
            self.cards.values().any(|card| card.signature == signed.signature)
        };
        let received = roster.cards.iter().take(MAX_CARDS_PER_ROSTER + 1);
        let new_cards: Vec<_> = received.filter(|signed| !is_stored(signed)).collect();
        if new_cards.is_empty() {
            return;
        }
        let mut members = self.members().map(|(identity, _)| identity).collect();
        for signed in new_cards {
            self.merge_card(signed, &charter, &mut members);
        }
        // Every member drops the same cards, or they would pass them to and fro for ever.
        let mut former: Vec<Identity> =
            self.cards.keys().filter(|identity| !members.contains(identity)).copied().collect();
        former.sort_by_cached_key(|identity| (charter.has_removed(*identity), *identity));
        for identity in former.iter().skip(MAX_FORMER_MEMBERS) {
            self.cards.remove(identity);
        }
    }

    fn merge_charter(&mut self, signed: &pb::Signed) {
        if signed.signature != self.charter.signature
            && let Ok(charter) = pb::Charter::open(signed, self.founder)
            && charter.order() > self.charter.order
        {
            self.charter = VerifiedMessage::new(charter.order(), signed);
        }
    }

    /// A member can update its card unless that would shut it out, as an old code's ticket would.
    /// Only present members take up the group's places.
    fn merge_card(
        &mut self,
        signed: &pb::Signed,
        charter: &pb::Charter,
        members: &mut BTreeSet<Identity>,
    ) {
        let Ok((identity, card)) = pb::Card::open(signed, self.founder) else { return };
        let is_shut_out = charter.shuts_out(&card);
        let is_member = !card.has_left && !is_shut_out;
        let has_place = !is_member || members.contains(&identity) || members.len() < MAX_MEMBERS;
        let is_allowed = match self.cards.get(&identity) {
            Some(stored) => {
                card.order() > stored.order && !(is_shut_out && members.contains(&identity))
            }
            None => charter.admits(&card) && !is_shut_out,
        };
        if !has_place || !is_allowed {
            return;
        }
        self.cards.insert(identity, VerifiedMessage::new(card.order(), signed));
        if is_member {
            members.insert(identity);
        } else {
            members.remove(&identity);
        }
    }

    /// A roster with only the digest, from which a member can see whether we differ.
    pub fn digest_roster(&self) -> pb::Roster {
        pb::Roster { founder: self.founder.to_vec(), digest: self.digest(), ..Default::default() }
    }

    /// A roster for a member whose `known` list is `theirs`. It has the charter, our own `known`
    /// list, and the cards that the member lacks or has in an older version.
    pub fn roster_for(&self, theirs: &[u64]) -> pb::Roster {
        let (entries, _) = theirs.as_chunks();
        let their_orders: BTreeMap<u64, Order> = entries
            .iter()
            .map(|&[short_id, generation, sequence]| (short_id, (generation, sequence)))
            .collect();
        let lacking = self.cards.iter().filter(|(identity, card)| {
            their_orders.get(&short_id(identity)).is_none_or(|order| *order < card.order)
        });
        pb::Roster {
            charter: Some(self.charter.signed()),
            cards: lacking.take(MAX_CARDS_PER_ROSTER).map(|(_, card)| card.signed()).collect(),
            known: self.known_cards(),
            ..self.digest_roster()
        }
    }

    /// A roster's `known` list: the short id, generation and sequence of each stored card.
    fn known_cards(&self) -> Vec<u64> {
        self.cards
            .iter()
            .flat_map(|(identity, card)| [short_id(identity), card.order.0, card.order.1])
            .collect()
    }

    /// The answer to a roster from `sender`, or `None` if the sender is not a member. One who has
    /// been shut out gets only the charter that says so.
    pub fn answer_roster(&self, sender: Identity, theirs: &pb::Roster) -> Option<pb::Roster> {
        let charter: pb::Charter = self.charter.read();
        let card = self.cards.get(&sender).map(VerifiedMessage::read);
        if charter.has_removed(sender) || card.is_some_and(|card| charter.shuts_out(&card)) {
            return Some(pb::Roster {
                founder: self.founder.to_vec(),
                charter: Some(self.charter.signed()),
                ..Default::default()
            });
        }
        if !self.cards.contains_key(&sender) {
            return None;
        }
        Some(if theirs.digest == self.digest() {
            self.digest_roster()
        } else if theirs.known.is_empty() {
            // The sender has not yet said which cards it has, so it gets our list but no cards.
            self.roster_for(&self.known_cards())
        } else {
            self.roster_for(&theirs.known)
        })
    }

    /// Whether `me` is still a member, and so still hears of changes.
    fn has_member(&self, me: Identity) -> bool {
        !self.has_left && !self.is_shut_out(me)
    }

    /// Whether `sender` would be a newcomer, and `me` can no longer know if its code still holds.
    pub fn cannot_admit(&self, sender: Identity, me: Identity) -> bool {
        !self.has_member(me) && !self.cards.contains_key(&sender)
    }

    /// Makes every member a friend, and starts removing friends who are no longer members.
    fn update_friend_list(&self, friend_list: &mut FriendList, me: Identity, deadline: f64) {
        let charter: pb::Charter = self.charter.read();
        let is_member = self.has_member(me);
        let fellow_members: BTreeMap<Identity, pb::Card> = if is_member {
            self.members().filter(|(identity, _)| *identity != me).collect()
        } else {
            BTreeMap::new()
        };
        // A missing card does not mean that its member has gone: after `recover`, all are missing.
        let has_gone = |identity: Identity| {
            !fellow_members.contains_key(&identity)
                && (self.cards.contains_key(&identity) || charter.has_removed(identity))
        };
        for friend in &mut friend_list.friends {
            let is_through_group = friend.group == Some(self.founder) && !friend.leaving;
            if is_through_group && (!is_member || has_gone(friend.identity)) {
                friend.start_leaving(deadline);
                friend.left_group = true;
            }
        }
        for (identity, card) in fellow_members {
            self.befriend_member(friend_list, identity, card);
        }
    }

    /// Adds a member to the friend list as dormant, or updates its entry from its card.
    fn befriend_member(&self, friend_list: &mut FriendList, identity: Identity, card: pb::Card) {
        let Some(contact) = card.contact.as_ref().and_then(Contact::from_pb) else { return };
        let generation = card.generation;
        if let Some(friend) = friend_list.with_identity_mut(identity) {
            if friend.left_group {
                friend.cancel_leaving();
                friend.offered = self.offered;
                friend.group = Some(self.founder);
            }
            // An active friend gives us its addresses at each sync, sooner than its card would.
            if friend.dormant || generation > friend.generation {
                let installation = contact.installation;
                let certificate = Certificate { identity, installation, generation };
                friend_list.update_contact(&certificate, contact.clone());
            }
        }
        friend_list.add_unless_removed(Friend {
            identity,
            name: card.name,
            contact,
            generation,
            offered: self.offered,
            group: Some(self.founder),
            dormant: true,
            ..Friend::default()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::group::CodeKey;
    use crate::format::keys::Keys;
    use crate::format::phrase::Phrase;

    #[test]
    fn the_places_of_those_who_have_left_are_free_again() {
        let founder = Keys::for_test(1);
        let code = CodeKey::new(b"code");
        let mut group = Group { founder: founder.identity(), ..Group::default() };
        let charter = pb::Charter {
            version: 1,
            founder: group.founder.to_vec(),
            sequence: 1,
            code: code.public(),
            ..<_>::default()
        };
        group.merge(&pb::Roster { charter: Some(charter.sign(&founder)), ..<_>::default() });
        let card = |number: usize, has_left: bool| {
            let secret = blake3::hash(&number.to_be_bytes());
            let keys = Keys::new(&Phrase::from_secret(secret.into()));
            let card = pb::Card {
                version: 1,
                identity: keys.identity().to_vec(),
                founder: charter.founder.clone(),
                sequence: 1 + u64::from(has_left),
                ticket: code.ticket(founder.identity(), keys.identity()),
                has_left,
                ..<_>::default()
            };
            card.sign(&keys)
        };
        let mut offer = |numbers: std::ops::Range<usize>, has_left| {
            let cards: Vec<_> = numbers.map(|number| card(number, has_left)).collect();
            for batch in cards.chunks(MAX_CARDS_PER_ROSTER) {
                group.merge(&pb::Roster { cards: batch.to_vec(), ..<_>::default() });
            }
            (group.members().count(), group.cards.len())
        };
        assert_eq!(offer(0..510, false), (500, 500));
        assert_eq!(offer(0..490, true), (10, 500));
        assert_eq!(offer(0..490, false), (10, 500), "an older card brings nobody back");
        assert_eq!(offer(500..600, false), (110, 600));
        assert_eq!(offer(500..600, true), (10, 510));
    }
}
