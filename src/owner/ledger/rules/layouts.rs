//! The layouts of many snapshots at once.
//!
//! A snapshot shares nearly all its packs with its neighbours in the folder. So each layout is made
//! from the one before, and a whole history costs little more than one snapshot.

use std::collections::BTreeMap;

use super::view::View;
use crate::owner::ledger::{Ledger, PackSet, Snapshot};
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
    let mut summed = PackSet::new();
    let mut sums: BTreeMap<Spread, Sum> = BTreeMap::new();
    snapshots.map(move |snapshot| {
        for alike in ledger.alike_in(&(&snapshot.packs - &summed)) {
            let sum = sums.entry(view.spread(alike.first)).or_default();
            sum.packs += alike.sums.numbers.len();
            sum.bytes += alike.sums.bytes;
        }
        for alike in ledger.alike_in(&(&summed - &snapshot.packs)) {
            let sum = sums.entry(view.spread(alike.first)).or_default();
            sum.packs -= alike.sums.numbers.len();
            sum.bytes -= alike.sums.bytes;
        }
        summed.clone_from(&snapshot.packs);
        sums.retain(|_, sum| sum.packs > 0);
        let mut layout: Layout =
            sums.iter().map(|(spread, sum)| (spread.clone(), sum.bytes)).collect();
        // A pack that the ledger does not know has no holders.
        if sums.values().map(|sum| sum.packs).sum::<u64>() < summed.len() {
            layout.entry(Spread { k: 1, ..Spread::default() }).or_default();
        }
        (snapshot, layout)
    })
}
