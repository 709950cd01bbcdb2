//! An upload plan: the fragments that each online holder should get next.

use std::collections::{BTreeMap, VecDeque};

use crate::owner::ledger::{PackNo, PackSet};
use crate::policy::Slot;

/// One fragment that a holder should get. A whole copy has k = 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Upload {
    pub pack: PackNo,
    pub k: u8,
    /// It adds redundancy beyond the first k rows of its coding.
    pub is_extra: bool,
}

#[derive(Default)]
pub struct Plan {
    /// The online holders, in the order of service.
    pub order: Vec<Slot>,
    /// The first few hundred uploads for each holder.
    pub queues: BTreeMap<Slot, VecDeque<Upload>>,
    /// Every pack in the plan, queued or not.
    pub packs: PackSet,
    /// The length of every fragment in the plan.
    pub bytes: u64,
    /// The packs that the next plan will not look at again, unless it is made from nothing.
    pub parked: PackSet,
}
