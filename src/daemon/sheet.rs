//! Writes the recovery sheet, which has all that a restore needs on one printed page.

use std::cmp::Reverse;

use super::Node;
use super::answers::{RecoverySheet, SheetContact};
use crate::format::escape::shown_path;
use crate::store::friends::{Friend, Location};
use crate::words;

/// Any one contact leads to the others, so a large group need not fill several pages.
const MAX_CONTACTS: usize = 8;
/// A contact is broken into lines of this many characters.
const LINE_LENGTH: usize = 72;

impl Node {
    pub(super) fn recovery_sheet(&self) -> RecoverySheet {
        let me = &self.home.me;
        let friends = self.sheet_contacts();
        let list = if friends.is_empty() {
            "None yet. Print this again after pairing.\n".into()
        } else {
            friends.iter().map(contact_block).collect::<String>()
        };
        let now = words::timestamp(self.home.env.now());
        let date = now.get(..10).unwrap_or_default();
        let text = format!(
            "p2pbackup recovery sheet for {}, {date}\n\n\
             Keep this away from the computer. Whoever has it can read the backup.\n\n\
             The 24 words\n\n{}\n\n\
             To restore after a crash, install p2pbackup on the new computer, open it, and\n\
             choose \"Get my backup back\". In a terminal that is `p2pbackup recover`. To get\n\
             only the files, on any computer, run:\n\n    \
             p2pbackup restore --target restored\n\n\
             Each asks for the words and one friend's contact. It is easiest to ask a friend\n\
             to send theirs, from \"Help them recover\" on their page or from `p2pbackup\n\
             contact`; else type one below.\n\n\
             Friends and disks\n\n{list}",
            me.name,
            me.phrase.grid(),
        );
        RecoverySheet { phrase: me.phrase.words(), friends, text }
    }

    /// Lists the holders that keep the most of our data, largest first.
    fn sheet_contacts(&self) -> Vec<SheetContact> {
        let list = self.home.friends.get();
        let peers = self.owner.reporter.status().peers;
        let bytes_held_by = |name: &str| {
            peers.iter().find(|peer| peer.name == name).map_or(0, |peer| peer.holds_bytes)
        };
        let mut friends: Vec<_> = list.active().filter(|friend| !friend.leaving).collect();
        friends.sort_by_key(|friend| Reverse(bytes_held_by(&friend.name)));
        friends.into_iter().take(MAX_CONTACTS).map(sheet_contact).collect()
    }
}

fn sheet_contact(friend: &Friend) -> SheetContact {
    let contact = match friend.location() {
        Location::Disk(disk) => shown_path(&disk.path),
        Location::Network(contact) => contact.code(),
    };
    SheetContact { name: friend.name.clone(), contact }
}

/// Writes the holder's name, and below it the contact in indented lines.
fn contact_block(holder: &SheetContact) -> String {
    let characters: Vec<char> = holder.contact.chars().collect();
    let lines: Vec<String> = characters.chunks(LINE_LENGTH).map(String::from_iter).collect();
    format!("{}:\n    {}\n", holder.name, lines.join("\n    "))
}
