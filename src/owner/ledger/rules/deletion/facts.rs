//! The inputs of a deletion decision.

use crate::owner::ledger::rules::transfers::UploadActivity;
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{Ledger, Records};

/// All taken under one lock, so they agree with each other.
pub struct Facts<'a> {
    pub ledger: &'a Ledger,
    pub records: &'a Records,
    pub view: &'a View,
    pub uploads: UploadActivity<'a>,
}
