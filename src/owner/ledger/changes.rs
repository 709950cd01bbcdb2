//! What has to happen after the ledger or the records have changed.
//!
//! Operations record this themselves, and `SharedState::edit` acts on it, so a caller cannot forget
//! to. An operation asks only for what it needs: to replan after every fragment would make a first
//! backup take time in the square of its size.

use std::ops::BitOrAssign;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Changes {
    /// The ledger file is out of date.
    pub save: bool,
    /// A new recovery record may be needed.
    pub publish: bool,
    /// The upload plan is out of date.
    pub replan: bool,
}

impl Changes {
    pub(super) const SAVE: Self = Self { save: true, publish: false, replan: false };
    pub(super) const SAVE_AND_PUBLISH: Self = Self { save: true, publish: true, replan: false };
    pub(super) const SAVE_AND_REPLAN: Self = Self { save: true, publish: false, replan: true };
    pub(super) const ALL: Self = Self { save: true, publish: true, replan: true };
}

impl BitOrAssign for Changes {
    fn bitor_assign(&mut self, other: Self) {
        self.save |= other.save;
        self.publish |= other.publish;
        self.replan |= other.replan;
    }
}
