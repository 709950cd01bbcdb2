//! Rows of one coding that are sent at the same moment, and so are made in one pass over their
//! pack.

use bytes::Bytes;
use parking_lot::Mutex;

use crate::format::fragment::{Fragment, FragmentKey, Maker};
use crate::format::{FormatError, erasure};

pub struct Batch {
    pack_length: u32,
    rows: Mutex<Rows>,
}

enum Rows {
    Wanted { pack: Bytes, numbers: Vec<u8> },
    Made(Vec<(u8, Bytes)>),
}

impl Batch {
    pub fn new(pack: Bytes, numbers: Vec<u8>) -> Self {
        Self { pack_length: pack.len() as u32, rows: Mutex::new(Rows::Wanted { pack, numbers }) }
    }

    /// Signs and returns one row. Each can be taken once, and the first caller computes them all.
    pub fn take(&self, key: FragmentKey, maker: &Maker) -> Result<Fragment, FormatError> {
        let mut row = self.take_row(key)?;
        // A data row is a slice of the pack, which would keep all of it in memory while it is sent.
        if key.k > 1 && key.row < key.k {
            row = Bytes::copy_from_slice(&row);
        }
        Ok(maker.sign(key, self.pack_length, row))
    }

    fn take_row(&self, key: FragmentKey) -> Result<Bytes, FormatError> {
        let mut rows = self.rows.lock();
        if let Rows::Wanted { pack, numbers } = &*rows {
            let made = erasure::codec().rows(pack, key.k, numbers)?;
            *rows = Rows::Made(numbers.iter().copied().zip(made).collect());
        }
        if let Rows::Made(made) = &mut *rows
            && let Some(position) = made.iter().position(|(number, _)| *number == key.row)
        {
            return Ok(made.swap_remove(position).1);
        }
        Err(FormatError::Damaged("a fragment"))
    }
}
