//! Deleting our fragments and records from a holder. This is the only code that does so, and it
//! takes nothing but a plan from `ledger::rules::deletion`.

use std::io;

use crate::format::Identity;
use crate::format::fragment::FragmentKey;
use crate::format::record::RecordKey;
use crate::holder::RequestHandler;
use crate::net::NetError;
use crate::net::link::{Link, Listing};
use crate::owner::ledger::rules::deletion::{Deletions, Target};

fn fragments(deletions: &Deletions) -> Vec<FragmentKey> {
    let key = |target: &Target| if let Target::Fragment(key) = target { Some(*key) } else { None };
    deletions.targets().filter_map(key).collect()
}

fn records(deletions: &Deletions) -> Vec<RecordKey> {
    let key = |target: &Target| if let Target::Record(key) = target { Some(*key) } else { None };
    deletions.targets().filter_map(key).collect()
}

/// Tells a holder to delete, which starts its deletion delay. `listing` is the one that the plan
/// was made from: its fence makes the holder refuse if anything has been stored there since.
pub async fn send(link: &Link, listing: &Listing, deletions: &Deletions) -> Result<(), NetError> {
    link.delete(listing.fence, &fragments(deletions), &records(deletions)).await
}

/// Erases fragments at once from a holder that this process serves. Blocks on the disk.
pub fn erase(handler: &RequestHandler, owner: Identity, deletions: &Deletions) -> io::Result<()> {
    for key in fragments(deletions) {
        handler.store.with_owner(owner, |store| store.fragments.erase(key))?;
    }
    Ok(())
}
