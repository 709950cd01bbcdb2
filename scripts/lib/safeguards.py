"""The safeguards that `scripts/mutants.sh` takes out, one at a time."""

from typing import NamedTuple


class Cut(NamedTuple):
    """Makes a function in a file below `src` return a value at once."""

    file: str
    function: str
    returns: str


DELETION = "owner/ledger/rules/deletion"
NO_DELETIONS = "Deletions::none()"

SAFEGUARDS: dict[str, list[Cut]] = {
    # A recover that sees part of the history.
    "unseen-work-is-kept": [Cut("owner/sync/divergence.rs", "divergent_snapshots", "Vec::new()")],
    # A home that is rolled back or copied.
    "copies-are-noticed": [Cut("format/history.rs", "mark_of", "(key.sequence, 0)")],
    # A folder that takes another's name.
    "namesakes-stay-apart": [
        Cut("owner/backup/folders.rs", "name_apart", "Ok(usual.into())"),
        Cut("owner/ledger/snapshot.rs", "source", "(&self.folder, 0)"),
    ],
    # A recover that finds a config.toml.
    "settings-come-back": [Cut("store/settings/recovered.rs", "adopt", "Ok(Default::default())")],
    # Disks that are rotated or lost.
    "disks-become-whole": [Cut("owner/ledger/rules/at_hand.rs", "is_out_of_hand", "false")],
    "absent-disks-block-nothing": [Cut("store/holder_kind.rs", "is_waited_for", "true")],
    # A friend who has removed us.
    "refusals-are-counted": [Cut("owner/ledger/lapse.rs", "note_refusal", "false")],
    # A snapshot that can never fit.
    "oversized-files-are-left-out": [
        Cut("owner/backup/room.rs", "room_limit", "None"),
        Cut(f"{DELETION}/oversized.rs", "outdated", NO_DELETIONS),
    ],
    # Friends who are never awake together.
    "older-records-settle": [Cut(f"{DELETION}/packs.rs", "older_is_settled", "false")],
    "retention-waits-for-safety": [
        Cut(f"{DELETION}/spreading.rs", "kept_for_safety", "Vec::new()"),
    ],
    # A lower k, and friends who are small or vanish.
    "k-fits-the-friends": [
        Cut("owner/ledger/rules/pack_k.rs", "best", "self.view.settings.k.unwrap_or(self.usual)"),
        Cut("owner/ledger/rules/pack_k.rs", "should_lower", "false"),
    ],
    # Two friends who both recover.
    "friends-are-looked-for": [Cut("owner/membership/finder.rs", "ask_around", "()")],
    # A holder who changes `[hosting] path`.
    "the-store-stays-served": [
        Cut("store/fragment_store.rs", "after_change", "Self::start_using(home, setting)"),
    ],
    # Removing a friend who alone has something.
    "needed-holders-stay": [
        Cut(
            f"{DELETION}/holders.rs",
            "dependence",
            "Dependence { snapshots: Vec::new(), may_hold_more: false }",
        ),
        Cut(f"{DELETION}/holders.rs", "our_data_has_moved", "true"),
    ],
}
