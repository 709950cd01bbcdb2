//! `hosting stop`: having friends move their data away, and saying when they all have.
//!
//! Invariant: nothing is dropped. A friend deletes its rows here only once they are not needed, so
//! an empty store proves that no snapshot that is kept rests on this computer.

use std::io;

use super::{Failure, Node};
use crate::owner::status::Handover;
use crate::words::{list, size, span};

impl Node {
    pub(super) async fn stop_hosting(&self) -> Result<Option<Handover>, Failure> {
        let now = self.home.env.now();
        self.home.edit_friends(move |list| *list.hosting_stopped.get_or_insert(now)).await?;
        Ok(self.handover().await)
    }

    pub(super) async fn resume_hosting(&self) -> Result<(), Failure> {
        Ok(self.home.edit_friends(|list| list.hosting_stopped = None).await?)
    }

    /// The names of the friends who keep data here that they have not deleted, and its size.
    pub(super) async fn hosted_friends(&self) -> io::Result<(Vec<String>, u64)> {
        let list = self.home.friends.get();
        let (mut names, mut bytes) = (Vec::new(), 0);
        for friend in list.friends.iter().filter(|friend| friend.kind().stores_data_here()) {
            let (used, deleted) = self.holder.handler.fragment_usage(friend.identity).await?;
            if used > deleted {
                names.push(friend.name.clone());
                bytes += used - deleted;
            }
        }
        Ok((names, bytes))
    }

    /// Returns `None` unless hosting has been stopped.
    pub(super) async fn handover(&self) -> Option<Handover> {
        let since = self.home.friends.get().hosting_stopped?;
        let mut handover = Handover::default();
        match self.hosted_friends().await {
            Ok((names, _)) if names.is_empty() => {
                handover.is_safe_to_uninstall = true;
                handover.text = self.farewell().await;
            }
            Ok((names, bytes)) => {
                handover.text = self.still_here(&names, bytes, since);
                (handover.waiting_for, handover.left_bytes) = (names, bytes);
            }
            Err(error) => handover.text = format!("Do not uninstall p2pbackup yet: {error}."),
        }
        Some(handover)
    }

    async fn farewell(&self) -> String {
        let mut text =
            "No friend keeps data here any more, so it is safe to uninstall p2pbackup.".to_owned();
        // Rows that have moved look just like those of a snapshot that was deleted by mistake.
        let mut deleted = 0;
        for friend in
            self.home.friends.get().friends.iter().filter(|it| it.kind().stores_data_here())
        {
            deleted +=
                self.holder.handler.fragment_usage(friend.identity).await.map_or(0, |it| it.1);
        }
        if deleted > 0 {
            text += &format!(
                " They could still undelete {} here for up to {}, so ask whether any has deleted \
                 something by mistake.",
                size(deleted),
                span(self.home.settings().delete_delay.as_secs_f64())
            );
        }
        if !self.home.folders.get().folders.is_empty() {
            text += " Your own backup would stay with its holders, but not be kept up to date or \
                     repaired; keep your 24 words.";
        }
        text
    }

    fn still_here(&self, names: &[String], bytes: u64, since: i64) -> String {
        let mut text = format!(
            "Do not uninstall p2pbackup yet: {} of {} is still here. ",
            size(bytes),
            list(names)
        );
        text += match self.is_daemon {
            true if self.home.spares_connection() => "It cannot move on a metered connection.",
            true => "Leave the daemon running. They can move it only to other friends with room.",
            false => "Start the daemon, so that they can move it to their other friends.",
        };
        let waited = self.home.env.now().saturating_sub(since) as f64;
        if waited > self.home.settings().usual_sleep() {
            text += &format!(" They have had {}, so ask them.", span(waited));
        }
        text
    }
}
