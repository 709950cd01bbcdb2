//! Which recipes, cached packs and catalog packs may go from our own disk.

use super::facts::Facts;
use super::plan::{Deletions, Reason, Target};
use super::spreading::awaiting_rows;
use crate::format::PackId;
use crate::owner::ledger::{LocalFile, Pack, RowState};

/// A file's name begins with its pack's id in hex. A temporary file has more after that.
const ID_LENGTH: usize = 64;

/// The recipes and cached bytes of packs that have been uploaded as far as they can be. A later
/// repair finds the user's files again through the catalog.
pub fn finished_copies(facts: &Facts) -> Deletions {
    let Facts { ledger, view, uploads, .. } = facts;
    if uploads.needs_plan {
        return Deletions::none();
    }
    let at_rest =
        ledger.published_packs() - ledger.unfinished_packs() - &uploads.in_use - &uploads.waiting;
    let is_finished = |pack: &Pack| {
        let spread = view.spread(pack);
        // A friend who has not been listed may take a row, and leaving rows may be dropped.
        let is_in_doubt = !view.unlisted.is_empty() || pack.has_row_that_is(RowState::Leaving);
        spread.is_restorable()
            && (!is_in_doubt || view.loss(&spread) <= view.max_loss())
            // Its holders may be asleep when it is to be merged or recoded.
            && !pack.is_copied()
            // Until the catalog has its manifest, the recipe is the only list of its chunks.
            && pack.manifest_in.is_some()
    };
    let mut finished = ledger.packs_among(&at_rest, |pack| {
        !pack.is_catalog && (pack.has_recipe || pack.is_local) && is_finished(pack)
    });
    if !finished.is_empty() {
        finished -= awaiting_rows(facts, &ledger.wanted_packs());
    }
    Deletions::of(finished.iter().map(Target::LocalCopy), Reason::Uploaded)
}

pub fn unwanted_files(facts: &Facts, kind: LocalFile, names: &[String]) -> Deletions {
    // A merge that waits has downloaded catalog packs that the ledger does not show yet.
    if kind == LocalFile::Catalog && !facts.records.unmerged().is_empty() {
        return Deletions::none();
    }
    let is_called_for = |pack: &Pack| match kind {
        LocalFile::Catalog => true,
        LocalFile::Recipe => pack.has_recipe,
        LocalFile::Cache => pack.is_local,
    };
    let is_wanted = |name: &String| {
        let id = name.get(..ID_LENGTH).and_then(PackId::from_hex);
        id.and_then(|id| facts.ledger.number(id)).is_some_and(|no| {
            facts.uploads.in_use.contains(no) || facts.ledger.pack(no).is_some_and(is_called_for)
        })
    };
    let unwanted = names.iter().filter(|name| !is_wanted(name));
    Deletions::of(unwanted.map(|name| Target::File(kind, name.clone())), Reason::Unreferenced)
}
