//! The sentences that tell the user what a command has done, in the terminal and on the page alike.

use super::answers::{ContactSet, FriendRemoved, GuardianSet, PlaceSet, QuotaSet, Renamed};
use super::text::{Text, Tone};
use crate::owner::maintenance::CheckReport;
use crate::owner::restore::Sample;
use crate::store::holder_kind::HolderKind;
use crate::store::place::PlaceName;
use crate::words::{count, list, size, span};

pub fn quota_set(answer: &QuotaSet) -> String {
    format!("{} may now use {}.", answer.name, size(answer.quota_bytes))
}

/// Says what becomes of the data that a lower quota has no room for, if there is any.
pub fn excess(answer: &QuotaSet) -> Option<String> {
    Some(format!(
        "It keeps {} here, and has {} to move the excess elsewhere before that is dropped.",
        size(answer.hosted_bytes),
        span(answer.grace_seconds?)
    ))
}

pub fn holder_removed(answer: &FriendRemoved, kind: HolderKind) -> Vec<String> {
    let FriendRemoved { name, household, .. } = answer;
    let moving = if kind.stores_data_here() {
        let grace = span(answer.grace_seconds.unwrap_or_default());
        format!(
            "data on both sides moves elsewhere first, and theirs is dropped in {grace} at the \
             latest"
        )
    } else {
        "what it holds goes to other holders first".into()
    };
    let mut sentences = vec![match answer.removed {
        true => format!("{name} has been removed."),
        false => format!("{name} is being removed. Keep the daemon running: {moving}."),
    }];
    if !household.is_empty() {
        sentences.push(format!("Of the same household, and not removed: {}.", list(household)));
    }
    sentences
}

pub fn renamed(answer: &Renamed) -> String {
    format!("{} is now called {} on this computer.", answer.old_name, answer.name)
}

pub fn contact_set(answer: &ContactSet) -> String {
    format!("{} answers at that contact, and it has been saved.", answer.name)
}

pub fn guardian_set(answer: &GuardianSet) -> String {
    let name = &answer.name;
    if !answer.guardian {
        return format!("{name} is no longer your guardian.");
    }
    format!("{name} will repair your backup while you are away. It can neither read nor delete it.")
}

pub fn place_set(answer: &PlaceSet) -> String {
    let together = list(&answer.together);
    match &answer.place {
        PlaceName::Apart => format!("Sharing a building with no other: {}.", list(&answer.names)),
        PlaceName::Here => format!(
            "In this house: {together}. What is here does not count toward safety, as one fire \
             could take it with this computer."
        ),
        PlaceName::Named(place) if answer.together.len() == 1 => format!(
            "At {place}: {together}. Give the same place to any other holder in that building."
        ),
        PlaceName::Named(place) => format!(
            "At {place}: {together}. They count as one against fire and theft; \
             `p2pbackup status` shows the risk now."
        ),
    }
}

pub fn drill_passed(sample: &Sample) -> String {
    format!(
        "The drill has passed: {} from {} came back from holders alone, and is right.",
        size(sample.bytes),
        count(sample.files, "file")
    )
}

pub fn checked(report: &CheckReport, was_repair_asked: bool) -> Vec<Text> {
    let damaged = format!("{} missing or damaged", count(report.damaged, "fragment"));
    let verdict = if report.damaged == 0 {
        Tone::Good.text("No damage found among the holders that answered.")
    } else if !was_repair_asked {
        Tone::Warn.text(format!(
            "{damaged}. `p2pbackup check --repair` mends that now; a running daemon does by itself."
        ))
    } else if report.unrepaired {
        Tone::Bad.text(format!("{damaged}, and not all could be mended."))
    } else {
        Tone::Good
            .text(format!("{damaged}, and made up for by sending {}.", size(report.sent_bytes)))
    };
    let lost = |id| Tone::Bad.text(format!("Snapshot {id} cannot be restored in full."));
    [verdict].into_iter().chain(report.lost_snapshots.iter().map(lost)).collect()
}
