//! Rows of one coding that leave at the same moment, made in one pass over their pack.

use bytes::Bytes;
use parking_lot::Mutex;

use crate::format::fragment::{Fragment, FragmentKey, Maker};
use crate::format::{FormatError, erasure};

pub struct Batch {
    pack_length: u32,
    rows: Mutex<Rows>,
}

enum Rows {
    Wanted(Bytes, Vec<u8>),
    Made(Vec<(u8, Bytes)>),
}

impl Batch {
    pub fn new(pack: Bytes, rows: Vec<u8>) -> Self {
        Self { pack_length: pack.len() as u32, rows: Mutex::new(Rows::Wanted(pack, rows)) }
    }

    /// Gives each row once. The first caller makes them all.
    pub fn take(&self, key: FragmentKey, maker: &Maker) -> Result<Fragment, FormatError> {
        let mut rows = self.rows.lock();
        if let Rows::Wanted(pack, numbers) = &*rows {
            let made = erasure::codec().rows(pack, key.k, numbers)?;
            *rows = Rows::Made(numbers.iter().copied().zip(made).collect());
        }
        let row = match &mut *rows {
            Rows::Made(made) => made
                .iter()
                .position(|(row, _)| *row == key.row)
                .map(|place| made.swap_remove(place).1),
            Rows::Wanted(..) => None,
        };
        drop(rows);
        let row = row.ok_or(FormatError::Damaged("a fragment"))?;
        // A slice would keep the whole pack in memory for as long as its holder takes.
        let is_slice = key.k > 1 && key.row < key.k;
        Ok(maker.sign(
            key,
            self.pack_length,
            if is_slice { Bytes::copy_from_slice(&row) } else { row },
        ))
    }
}
