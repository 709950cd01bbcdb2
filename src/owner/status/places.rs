//! Holders whose addresses suggest that they share a building, with each other or with us.
//!
//! This only proposes. A provider can put a whole street behind one address, and a VPN makes a
//! distant friend look local, so nothing changes until the user says so.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::report::PlaceProposal;
use crate::format::code::Contact;
use crate::net::addresses::home_address;
use crate::store::friends::Friend;
use crate::store::place::PlaceName;
use crate::words::{list, quoted};

fn homes_of(contact: &Contact) -> BTreeSet<IpAddr> {
    contact.addresses.iter().filter_map(home_address).collect()
}

/// One proposal for each set of friends that seem to be together, unless the user has said where
/// they all are.
pub fn place_proposals(
    friends: &[Friend],
    own: &Contact,
    is_on_our_lan: impl Fn(&Friend) -> bool,
) -> Vec<PlaceProposal> {
    let own_homes = homes_of(own);
    let in_use = friends.iter().filter(|friend| friend.kind().is_on_network() && !friend.leaving);
    let (here, mut others): (Vec<&Friend>, Vec<&Friend>) = in_use.partition(|friend| {
        is_on_our_lan(friend) || !homes_of(&friend.contact).is_disjoint(&own_homes)
    });
    let mut proposals = Vec::new();
    proposals.extend(propose(&here, PlaceName::Here, "in the same house as this computer"));
    while let Some(first) = others.first().copied() {
        let homes = homes_of(&first.contact);
        let is_with_first = |friend: &mut &Friend| {
            friend.slot == first.slot || !homes_of(&friend.contact).is_disjoint(&homes)
        };
        let together: Vec<&Friend> = others.extract_if(.., is_with_first).collect();
        if together.len() > 1 {
            let named = together.iter().find_map(|friend| {
                friend.place.clone().filter(|place| matches!(place, PlaceName::Named(_)))
            });
            let place = named.unwrap_or_else(|| format!("{}-home", first.name).into());
            let names: Vec<String> = together.iter().map(|friend| friend.name.clone()).collect();
            let whereabouts = format!("in one house, as {} share an address", list(&names));
            proposals.extend(propose(&together, place, &whereabouts));
        }
    }
    proposals
}

fn propose(friends: &[&Friend], place: PlaceName, whereabouts: &str) -> Option<PlaceProposal> {
    let unplaced = friends.iter().filter(|friend| friend.place.is_none());
    let names: Vec<String> = unplaced.map(|friend| friend.name.clone()).collect();
    let seem = if names.len() == 1 { "seems" } else { "seem" };
    let place = String::from(place);
    let typed: Vec<String> = names.iter().map(|name| quoted(name)).collect();
    let command =
        |place: &str| format!("p2pbackup friend place {} {}", typed.join(" "), quoted(place));
    let text = format!(
        "{} {seem} to be {whereabouts}. If so, one fire could take more than the risk allows for, \
         so run `{}`; if not, run `{}`",
        list(&names),
        command(&place),
        command("apart")
    );
    (!names.is_empty()).then_some(PlaceProposal { friends: names, place, text })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn contact(address: &str) -> Contact {
        let addresses = [address, "/ip4/192.168.1.2/tcp/1"].map(|text| text.parse().unwrap());
        Contact { addresses: addresses.into(), ..Contact::default() }
    }

    #[test]
    fn a_shared_lan_or_public_address_is_proposed_until_the_user_answers() {
        let addresses = [
            "/ip4/203.0.113.1/tcp/2",
            "/ip6/2001:db8:0:1::5/tcp/1",
            "/ip6/2001:db8:0:1::6/udp/1/quic-v1",
            "/ip6/2001:db8:0:2::5/tcp/1",
            // Using us as its relay does not put a friend in our house.
            "/ip4/203.0.113.1/tcp/1/p2p-circuit",
            "/ip4/127.0.0.1/tcp/1",
        ];
        let friend = |(slot, address)| Friend {
            slot,
            name: format!("f{slot}"),
            contact: contact(address),
            ..Friend::default()
        };
        let mut friends: Vec<Friend> = (0..).zip(addresses).map(friend).collect();
        let own = contact("/ip4/203.0.113.1/tcp/1");
        let proposed = |friends: &[Friend]| -> Vec<String> {
            let all = place_proposals(friends, &own, |friend| friend.slot == 5);
            all.iter().map(|it| format!("{} {}", it.friends.join(" "), it.place)).collect()
        };
        assert_eq!(proposed(&friends), ["f0 f5 here", "f1 f2 f1-home"]);
        friends[0].set_place(PlaceName::Apart);
        friends[5].set_place(PlaceName::Here);
        friends[2].set_place("Mill".to_owned().into());
        assert_eq!(proposed(&friends), ["f1 mill"]);
    }
}
