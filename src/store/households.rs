//! The friends in the list who are computers of one household.
//!
//! Invariants:
//! - A household shares one quota, so a friend gains no space by adding computers.
//! - Its computers start in one place, so they add no safety that a single fire would take away.

use super::friends::{Friend, FriendList};
use super::place::PlaceName;
use crate::format::household::MAX_COMPUTERS;
use crate::format::{Identity, pb};
use crate::policy::Slot;

impl Friend {
    /// The same for all computers of a household.
    pub fn household_id(&self) -> Identity {
        self.household.unwrap_or(self.identity)
    }
}

impl FriendList {
    /// The other computers of a friend's household, but for those that are being removed.
    pub fn kin_of<'a>(&'a self, friend: &'a Friend) -> impl Iterator<Item = &'a Friend> {
        self.friends.iter().filter(move |other| {
            other.household_id() == friend.household_id()
                && other.identity != friend.identity
                && !other.leaving
        })
    }

    /// Adds another computer of the friend `sponsor`. Returns `None` if it may not become one.
    pub fn enrol(&mut self, sponsor: Identity, newcomer: Friend) -> Option<Slot> {
        let sponsor = self.with_identity(sponsor)?.clone();
        if let Some(known) = self.with_identity(newcomer.identity) {
            return Some(known.slot);
        }
        let is_welcome = sponsor.kind().stores_data_here()
            && !sponsor.leaving
            && !self.removed.contains(&newcomer.identity)
            && self.kin_of(&sponsor).count() + 1 < MAX_COMPUTERS.into();
        if !is_welcome {
            return None;
        }
        let place = match sponsor.place.clone() {
            Some(place @ (PlaceName::Here | PlaceName::Named(_))) => place,
            Some(PlaceName::Apart) | None => format!("{}-home", sponsor.name).into(),
        };
        let entry = Friend {
            offered: sponsor.offered,
            household: Some(sponsor.household_id()),
            place: Some(place.clone()),
            ..newcomer
        };
        let slot = self.add(entry).ok()?;
        self.at_mut(sponsor.slot)?.set_place(place);
        Some(slot)
    }

    /// Adds the friends in the record of another computer of our own household. `own` is our
    /// identity.
    pub fn adopt_from_sibling(&mut self, entries: &[pb::FriendEntry], own: Identity) {
        let staying = entries.iter().filter(|entry| !entry.leaving).filter_map(Friend::from_pb);
        for friend in staying.filter(|it| it.kind().is_on_network() && it.identity != own) {
            if self.with_identity(friend.identity).is_none() {
                // Its slot, its role and its membership of a group were the sibling's.
                self.add_unless_removed(Friend { slot: 0, guardian: false, group: None, ..friend });
            }
        }
    }

    /// The computers that a member of a group has brought along leave and return with it.
    pub(super) fn follow_group_members(&mut self, deadline: f64) {
        for index in 0..self.friends.len() {
            let Some(first) = self.friends[index].household else { continue };
            let member = self.with_identity(first).filter(|first| first.group.is_some());
            let Some(Friend { left_group, leaving, offered, .. }) = member.cloned() else {
                continue;
            };
            let friend = &mut self.friends[index];
            if friend.group.is_none() && left_group && !friend.leaving {
                friend.start_leaving(deadline);
                friend.left_group = true;
            } else if friend.group.is_none() && !leaving && friend.left_group {
                friend.cancel_leaving();
                friend.offered = offered;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn computer(id: u8) -> Friend {
        Friend { identity: Identity([id; 32]), name: format!("c{id}"), ..Friend::default() }
    }

    #[test]
    fn a_newcomer_needs_a_sponsor_who_stays_and_must_not_have_been_removed() {
        let mut list = FriendList::default();
        let sponsor = computer(1).identity;
        assert_eq!(list.enrol(sponsor, computer(2)), None);
        list.add(Friend { offered: 9, ..computer(1) }).unwrap();
        let slot = list.enrol(sponsor, computer(2)).unwrap();
        assert_eq!(list.at(slot).unwrap().offered, 9);
        assert_eq!(list.place_of(list.at(slot).unwrap()), Some(0));
        list.remove(slot);
        assert_eq!(list.enrol(sponsor, computer(2)), None);
        list.friends[0].start_leaving(1.0);
        assert_eq!(list.enrol(sponsor, computer(3)), None);
    }

    #[test]
    fn a_members_other_computers_leave_the_group_with_it_and_come_back() {
        let mut list = FriendList::default();
        list.add(Friend { offered: 9, group: Some(Identity([7; 32])), ..computer(1) }).unwrap();
        list.enrol(computer(1).identity, computer(2)).unwrap();
        list.friends[0].start_leaving(5.0);
        list.friends[0].left_group = true;
        list.follow_group_members(5.0);
        assert_eq!((list.friends[1].leaving, list.friends[1].offered), (true, 0));
        list.friends[0].cancel_leaving();
        list.friends[0].offered = 9;
        list.follow_group_members(5.0);
        assert_eq!((list.friends[1].leaving, list.friends[1].offered), (false, 9));
    }
}
