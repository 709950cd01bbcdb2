//! The page's picture of who holds what, and of who could be lost.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::daemon::wording::{self, Text, Tone};
use crate::owner::status::{FolderStatus, Holding, PeerStatus, Status};
use crate::words::size;

/// A table with a column for each folder that is held, and a row for each holder.
#[derive(Serialize)]
pub struct Matrix {
    folders: Vec<Column>,
    holders: Vec<Row>,
}

#[derive(Serialize)]
struct Column {
    name: String,
    /// How many of its holders could be lost.
    survival: Option<Text>,
}

#[derive(Serialize)]
struct Row {
    name: String,
    state: Text,
    /// What stands in a cell that is null.
    absence: &'static str,
    /// One for each folder. It is null if the holder is not known to have any of it.
    cells: Vec<Option<Cell>>,
}

#[derive(Serialize)]
struct Cell {
    size: String,
    /// The size against the largest in the column, from 0 to 1.
    share: f64,
    /// Whether the folder could do without this holder.
    verdict: Text,
}

impl Matrix {
    pub fn new(status: &Status, holdings: &BTreeMap<String, Vec<Holding>>) -> Self {
        let held = status.folders.iter().filter_map(|it| Some((it, holdings.get(&it.name)?)));
        let held: Vec<_> = held.filter(|(_, holdings)| !holdings.is_empty()).collect();
        let column = |(folder, holdings): &(&FolderStatus, &Vec<Holding>)| Column {
            name: folder.name.clone(),
            survival: wording::folder_holders(folder, holdings).pop(),
        };
        let row = |peer: &PeerStatus| Row {
            name: peer.name.clone(),
            state: wording::holder_state(peer, status.daemon),
            absence: if peer.last_seen.is_some() { "none" } else { "not heard from yet" },
            cells: held.iter().map(|(_, holdings)| Cell::new(&peer.name, holdings)).collect(),
        };
        let shown = status.peers.iter().map(|peer| (peer.dormant, row(peer)));
        let shown =
            shown.filter(|(dormant, row)| !dormant || row.cells.iter().any(Option::is_some));
        Self { folders: held.iter().map(column).collect(), holders: shown.map(|it| it.1).collect() }
    }
}

impl Cell {
    fn new(holder: &str, holdings: &[Holding]) -> Option<Self> {
        let holding = holdings.iter().find(|holding| holding.name == holder)?;
        let largest = holdings.iter().map(|holding| holding.bytes).max()?;
        Some(Self {
            size: size(holding.bytes),
            share: holding.bytes as f64 / largest.max(1) as f64,
            verdict: match holding.can_be_lost {
                true => Tone::Good.text("can be spared"),
                false => Tone::Warn.text("needed"),
            },
        })
    }
}
