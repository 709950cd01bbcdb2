//! The recovery sheet: all that a restore takes, on one printed page.

use serde_json::{Value, json};

use super::Node;
use crate::format::escape::shown_path;

/// Any one contact finds the others, so a large group need not fill pages.
const MOST_FRIENDS: usize = 8;
const LINE: usize = 72;

impl Node {
    pub(super) fn sheet(&self) -> Value {
        let (me, book, peers) = (&self.home.me, self.home.friends.get(), self.owner.status().peers);
        let mut friends: Vec<_> = book.active().filter(|friend| !friend.leaving).collect();
        let holds = |name: &str| {
            peers.iter().find(|peer| peer.name == name).map_or(0, |peer| peer.holds_bytes)
        };
        friends.sort_by_key(|friend| std::cmp::Reverse(holds(&friend.name)));
        let contacts: Vec<(&str, String)> = (friends.iter().take(MOST_FRIENDS))
            .map(|friend| {
                (
                    &friend.name[..],
                    friend
                        .disk
                        .as_ref()
                        .map_or_else(|| friend.contact.code(), |disk| shown_path(&disk.path)),
                )
            })
            .collect();

        let phrase = me.phrase.words();
        let block = |(name, contact): &(&str, String)| {
            let letters: Vec<char> = contact.chars().collect();
            let lines: Vec<String> = letters.chunks(LINE).map(String::from_iter).collect();
            format!("{name}:\n    {}\n", lines.join("\n    "))
        };
        let list = if contacts.is_empty() {
            "None yet. Print this again after pairing.\n".into()
        } else {
            contacts.iter().map(block).collect::<String>()
        };
        let text = format!(
            "p2pbackup recovery sheet for {}, {}\n\n\
             Keep this away from the computer. Whoever has it can read the backup.\n\n\
             The 24 words\n\n{}\n\n\
             To restore, install p2pbackup on any computer, and run:\n\n    p2pbackup restore --target restored\n\n\
             It asks for the words and one friend's contact. It is easiest to ask a friend\n\
             to send what `p2pbackup contact` prints; else type one below, as one line.\n\
             To go on backing up from that computer, run `p2pbackup recover` and do as it says.\n\n\
             Friends and disks\n\n{list}",
            me.name,
            crate::words::timestamp(self.home.env.now()).get(..10).unwrap_or_default(),
            me.phrase.grid(),
        );
        let friends: Vec<Value> = contacts
            .iter()
            .map(|(name, contact)| json!({"name": name, "contact": contact}))
            .collect();
        json!({"phrase": *phrase, "friends": friends, "text": text})
    }
}
