//! The layouts of many snapshots at once.
//!
//! A snapshot shares nearly all its packs with its neighbours in the folder. So each layout is made
//! from the one before, and a whole history costs little more than one snapshot.

use std::collections::BTreeMap;

use super::view::View;
use crate::owner::ledger::{Ledger, PackNo, PackSet, Snapshot};
use crate::policy::Spread;
use crate::policy::health::Layout;

#[derive(Default)]
struct Sum {
    packs: u64,
    bytes: u64,
}

/// Each snapshot with the layout of [`View::spread`]. Pass those of one folder together, in order.
pub fn with_layouts<'a>(
    ledger: &'a Ledger,
    view: &'a View,
    snapshots: impl Iterator<Item = &'a Snapshot>,
) -> impl Iterator<Item = (&'a Snapshot, Layout)> {
    let spread_and_length = |no: PackNo| match ledger.pack(no) {
        Some(pack) => (view.spread(pack), u64::from(pack.length)),
        // A pack that the ledger does not know has no holders.
        None => (Spread { k: 1, ..Spread::default() }, 0),
    };
    let mut summed = PackSet::new();
    let mut sums: BTreeMap<Spread, Sum> = BTreeMap::new();
    snapshots.map(move |snapshot| {
        for no in &summed ^ &snapshot.packs {
            let (spread, length) = spread_and_length(no);
            let sum = sums.entry(spread).or_default();
            if snapshot.packs.contains(no) {
                sum.packs += 1;
                sum.bytes += length;
            } else {
                sum.packs -= 1;
                sum.bytes -= length;
            }
        }
        summed.clone_from(&snapshot.packs);
        sums.retain(|_, sum| sum.packs > 0);
        (snapshot, sums.iter().map(|(spread, sum)| (spread.clone(), sum.bytes)).collect())
    })
}
