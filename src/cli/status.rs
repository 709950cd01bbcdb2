//! Lays out `status`, `friend list` and `disk list` for the terminal. The sentences are in
//! `daemon::wording`.

use console::{StyledObject, style};

use super::output::{self, paragraph, say};
use crate::daemon::wording::{self, Text, Tone};
use crate::owner::status::{FolderStatus, PeerStatus, Status};
use crate::words::size_of_total;

pub fn status(status: &Status) {
    say!("{}", style(&status.summary).bold());
    status.sending.iter().for_each(|sending| paragraph(0, &sending.text));
    for each in &status.folders {
        say!("");
        folder(each, Some(status.max_loss_probability));
    }
    say!("");
    holders(&status.peers, status.daemon);
    if let Some(drills) = wording::drill_history(status) {
        paragraph(0, &drills);
    }
    warnings(0, &status.warnings);
    for proposal in &status.place_proposals {
        paragraph(0, &format!("{}.", proposal.text));
    }
    status.handover.iter().for_each(|handover| paragraph(0, &handover.text));
    if !status.daemon {
        paragraph(
            0,
            "The daemon is not running, so nothing is backed up, checked or repaired by itself. \
             Start it with `p2pbackup daemon`.",
        );
    }
}

/// Prints one folder's state. If `max_loss` is given, the risk of loss is compared with it.
pub fn folder(folder: &FolderStatus, max_loss: Option<f64>) {
    let state = coloured(wording::folder_state(folder));
    say!("{}: {}  {}", style(&folder.name).bold(), state.bold(), style(&folder.path).dim());
    for sentence in wording::folder_figures(folder, max_loss) {
        paragraph(2, &sentence);
    }
    if let Some(advice) = &folder.advice {
        paragraph(2, &format!("{} {advice}.", style("Next:").bold()));
    }
    warnings(2, &folder.warnings);
}

/// Prints the table of friends and disks.
pub fn holders(peers: &[PeerStatus], has_daemon: bool) {
    if peers.is_empty() {
        return paragraph(0, "No friends yet. `p2pbackup invite` makes a code to send to one.");
    }
    let row = |peer: &PeerStatus| {
        let hosted = if peer.kind().stores_data_here() {
            size_of_total(peer.hosted_bytes, peer.quota_bytes)
        } else {
            "-".into()
        };
        vec![
            peer.name.clone(),
            wording::holder_state(peer, has_daemon).text,
            size_of_total(peer.holds_bytes, peer.offers_bytes),
            hosted,
            wording::availability(peer).unwrap_or_else(|| "-".into()),
            wording::holder_notes(peer),
        ]
    };
    let headings = ["FRIEND", "NOW", ">HOLDS FOR YOU", ">YOU HOLD", ">ONLINE", ""];
    output::table(&headings, 2, peers.iter().map(row));
}

pub fn disks(disks: &[PeerStatus], has_daemon: bool) {
    if disks.is_empty() {
        return say!("No disks yet. Add one with `p2pbackup disk add PATH`.");
    }
    let row = |disk: &PeerStatus| {
        vec![
            disk.name.clone(),
            wording::holder_state(disk, has_daemon).text,
            size_of_total(disk.holds_bytes, disk.offers_bytes),
            disk.disk.clone().unwrap_or_default(),
            wording::holder_notes(disk),
        ]
    };
    output::table(&["DISK", "NOW", ">HOLDS", "PATH", ""], 5, disks.iter().map(row));
}

fn warnings(indent: usize, warnings: &[String]) {
    for warning in warnings {
        paragraph(indent, &format!("{} {warning}.", style("Warning:").yellow()));
    }
}

fn coloured(Text { text, tone }: Text) -> StyledObject<String> {
    match tone {
        Tone::Bad => style(text).red(),
        Tone::Warn => style(text).yellow(),
        Tone::Good => style(text).green(),
        Tone::Neutral => style(text),
    }
}
