//! The groups that this node is in: each one's charter and its members' cards.

use std::collections::BTreeMap;
use std::io;

use serde::{Deserialize, Serialize};

use super::friends::{Friend, FriendList};
use super::home::Home;
use crate::format::code::Contact;
use crate::format::hex;
use crate::format::signed::{Certificate, Signable, is_plausible_generation};
use crate::format::{Identity, pb};

pub const MAX_GROUPS: usize = 16;
pub const MAX_MEMBERS: usize = 500;
/// Cards in one message, which keeps it within a frame.
const MAX_CARDS: usize = 200;

/// A signed message that was checked when it came.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Kept {
    order: (u64, u64),
    #[serde(with = "hex")]
    body: Vec<u8>,
    #[serde(with = "hex")]
    signature: Vec<u8>,
}

impl Kept {
    fn new(order: (u64, u64), signed: &pb::Signed) -> Self {
        Self { order, body: signed.body.clone(), signature: signed.signature.clone() }
    }

    pub fn signed(&self) -> pb::Signed {
        pb::Signed { body: self.body.clone(), signature: self.signature.clone() }
    }

    pub fn read<M: Signable>(&self) -> M {
        M::decode(&self.body[..]).unwrap_or_default()
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Group {
    pub founder: Identity,
    /// What we offer each member.
    pub offered: u64,
    #[serde(with = "hex")]
    pub ticket: Vec<u8>,
    /// The open code's, if we are the founder.
    #[serde(with = "hex")]
    pub secret: Vec<u8>,
    pub has_left: bool,
    pub charter: Kept,
    pub cards: BTreeMap<Identity, Kept>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Groups {
    pub groups: Vec<Group>,
}

fn prefix(identity: &Identity) -> u64 {
    u64::from_be_bytes(identity.0.as_chunks().0[0])
}

impl Groups {
    pub fn of(&self, founder: Identity) -> Option<&Group> {
        self.groups.iter().find(|group| group.founder == founder)
    }

    pub fn of_mut(&mut self, founder: Identity) -> Option<&mut Group> {
        self.groups.iter_mut().find(|group| group.founder == founder)
    }

    /// Takes on a group from a recovery record. Its cards come from any member.
    pub fn adopt(&mut self, membership: &pb::Membership) {
        let pb::Membership { founder, offered, ticket, charter, secret } = membership.clone();
        if let Ok(founder) = Identity::parse(&founder)
            && self.of(founder).is_none()
            && self.groups.len() < MAX_GROUPS
        {
            let mut group = Group { founder, offered, ticket, secret, ..Group::default() };
            group.take(&pb::Roster { charter, ..Default::default() });
            self.groups.push(group);
        }
    }
}

impl Group {
    pub fn membership(&self) -> pb::Membership {
        let Self { founder, offered, ticket, secret, .. } = self.clone();
        pb::Membership {
            founder: founder.to_vec(),
            offered,
            ticket,
            secret,
            charter: Some(self.charter.signed()),
        }
    }

    /// Those who have neither left nor been removed.
    pub fn members(&self) -> impl Iterator<Item = (Identity, pb::Card)> + '_ {
        let charter: pb::Charter = self.charter.read();
        let cards = self.cards.iter().map(|(identity, card)| (*identity, card.read::<pb::Card>()));
        cards.filter(move |(identity, card)| !card.has_left && !charter.has_removed(*identity))
    }

    pub fn digest(&self) -> u64 {
        let mut hasher = blake3::Hasher::new();
        self.cards
            .values()
            .chain([&self.charter])
            .for_each(|kept| _ = hasher.update(&kept.signature));
        u64::from_be_bytes(hasher.finalize().as_bytes().as_chunks().0[0])
    }

    /// Keeps what is signed, admitted and newer. A member who is known stays when its code is retired.
    pub fn take(&mut self, roster: &pb::Roster) {
        if let Some(signed) =
            roster.charter.as_ref().filter(|signed| signed.signature != self.charter.signature)
            && let Some(charter) = pb::Charter::open(signed, self.founder)
                .ok()
                .filter(|charter| charter.order() > self.charter.order)
        {
            self.charter = Kept::new(charter.order(), signed);
        }
        let charter: pb::Charter = self.charter.read();
        let is_new = |signed: &&pb::Signed| {
            self.cards.values().all(|kept| kept.signature != signed.signature)
        };
        for signed in roster.cards.iter().take(MAX_CARDS + 1).filter(is_new).collect::<Vec<_>>() {
            let Ok((identity, card)) = pb::Card::open(signed, self.founder) else { continue };
            let is_welcome = || {
                self.cards.len() < MAX_MEMBERS
                    && charter.admits(&card)
                    && !charter.has_removed(identity)
            };
            if self.cards.get(&identity).map_or_else(is_welcome, |old| card.order() > old.order) {
                self.cards.insert(identity, Kept::new(card.order(), signed));
            }
        }
    }

    /// Enough to tell whether there is anything to tell.
    pub fn greeting(&self) -> pb::Roster {
        pb::Roster { founder: self.founder.to_vec(), digest: self.digest(), ..Default::default() }
    }

    /// All that we know, and the cards that someone who knows `theirs` lacks.
    pub fn roster_for(&self, theirs: &[u64]) -> pb::Roster {
        let theirs: BTreeMap<u64, (u64, u64)> = theirs
            .as_chunks()
            .0
            .iter()
            .map(|[who, generation, sequence]| (*who, (*generation, *sequence)))
            .collect();
        let lacking = self.cards.iter().filter(|(identity, card)| {
            theirs.get(&prefix(identity)).is_none_or(|order| *order < card.order)
        });
        pb::Roster {
            charter: Some(self.charter.signed()),
            cards: lacking.take(MAX_CARDS).map(|(_, card)| card.signed()).collect(),
            known: self.known(),
            ..self.greeting()
        }
    }

    fn known(&self) -> Vec<u64> {
        self.cards
            .iter()
            .flat_map(|(identity, card)| [prefix(identity), card.order.0, card.order.1])
            .collect()
    }

    /// `None` for a caller who is no member. One who was removed learns that, and nothing more.
    pub fn answer(&self, caller: Identity, theirs: &pb::Roster) -> Option<pb::Roster> {
        if self.charter.read::<pb::Charter>().has_removed(caller) {
            return Some(pb::Roster {
                founder: self.founder.to_vec(),
                charter: Some(self.charter.signed()),
                ..Default::default()
            });
        }
        self.cards.contains_key(&caller).then(|| {
            match (theirs.digest == self.digest(), theirs.known.is_empty()) {
                (true, _) => self.greeting(),
                (false, true) => self.roster_for(&self.known()),
                (false, false) => self.roster_for(&theirs.known),
            }
        })
    }

    /// Makes members friends, and starts to part with those who no longer are.
    fn apply(&self, book: &mut FriendList, me: Identity, deadline: f64) {
        let is_out = self.has_left || self.charter.read::<pb::Charter>().has_removed(me);
        let members: BTreeMap<Identity, pb::Card> =
            self.members().filter(|(identity, _)| *identity != me && !is_out).collect();
        let has_gone = |identity: &Identity| {
            is_out
                || (!members.contains_key(identity)
                    && (self.cards.contains_key(identity)
                        || self.charter.read::<pb::Charter>().has_removed(*identity)))
        };
        for friend in book.friends.iter_mut().filter(|friend| {
            friend.group == Some(self.founder) && !friend.leaving && has_gone(&friend.identity)
        }) {
            friend.start_leaving(deadline);
            friend.left_group = true;
        }
        for (identity, card) in members {
            let Some(contact) = card.contact.as_ref().and_then(Contact::from_pb) else { continue };
            let (generation, group) = (card.generation, Some(self.founder));
            for back in book
                .friends
                .iter_mut()
                .filter(|friend| friend.identity == identity && friend.left_group)
            {
                (back.leaving, back.left_group, back.evict_at, back.offered) =
                    (false, false, None, self.offered);
                back.group = group;
            }
            // Those that we visit tell us their addresses themselves, and sooner.
            if book
                .with_identity(identity)
                .is_some_and(|friend| friend.dormant || generation > friend.generation)
            {
                book.update_contact(
                    &Certificate { identity, installation: contact.installation, generation },
                    contact.clone(),
                );
            }
            book.take_on(Friend {
                identity,
                name: card.name,
                contact,
                generation,
                offered: self.offered,
                group,
                dormant: true,
                ..Friend::default()
            });
        }
    }
}

impl Home {
    /// Changes a group, and the book of friends to match. Blocks on the disk.
    pub fn change_group<R>(
        &self,
        founder: Identity,
        change: impl FnOnce(&mut Group) -> R,
    ) -> io::Result<Option<R>> {
        let result = self.groups.update(|groups| groups.of_mut(founder).map(change))?;
        let (me, deadline) = (self.me.keys.identity(), self.grace_deadline());
        // The others come after it, and keep as friends those who are still in one of them.
        self.friends.update(|book| {
            let all = self.groups.get();
            let others = all.groups.iter().filter(|group| group.founder != founder);
            all.of(founder)
                .into_iter()
                .chain(others)
                .for_each(|group| group.apply(book, me, deadline));
        })?;
        Ok(result)
    }

    pub fn take_roster(&self, roster: &pb::Roster) -> io::Result<()> {
        let groups = self.groups.get();
        let is_news = |group: &&Group| {
            group.digest() != roster.digest
                && (roster.charter.is_some() || !roster.cards.is_empty())
        };
        match Identity::parse(&roster.founder)
            .ok()
            .and_then(|founder| groups.of(founder))
            .filter(is_news)
        {
            Some(group) => {
                let (mut roster, is_plausible) =
                    (roster.clone(), |n| is_plausible_generation(n, self.env.now()));
                roster.cards.retain(|card| {
                    pb::Card::peek(card).is_ok_and(|card| is_plausible(card.generation))
                });
                roster.charter.take_if(|it| {
                    !pb::Charter::peek(it).is_ok_and(|it| is_plausible(it.generation))
                });
                self.change_group(group.founder, |group| group.take(&roster)).map(drop)
            }
            None => Ok(()),
        }
    }
}
