//! Systematic Reed-Solomon over GF(2^8). A row depends only on its number and k.
//!
//! `reed-solomon-erasure` defines the code. `rusty_erasure` computes the same bytes with vector
//! instructions, and is used only if it agrees with the first when the process starts.

use std::sync::{LazyLock, OnceLock};

use bytes::Bytes;
use reed_solomon_erasure::galois_8::ReedSolomon;
use rusty_erasure::Matrix;

use super::{FormatError, Result};

/// Rows are numbered below this.
pub const ROWS: usize = 255;
pub const MAX_K: u8 = 100;

const DAMAGED: FormatError = FormatError::Damaged("a set of fragments");

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Codec {
    Portable,
    Vector,
}

static BEST: LazyLock<Codec> = LazyLock::new(|| {
    let pack: Bytes = (0..4099u32).map(|i| (i.wrapping_mul(2_654_435_761) >> 24) as u8).collect();
    let agrees = |k: u8| {
        let rows: Vec<_> =
            (2..k + 2).filter_map(|i| Some((i, Codec::Portable.row(&pack, k, i).ok()?))).collect();
        rows.iter().all(|(i, row)| Codec::Vector.row(&pack, k, *i).as_ref() == Ok(row))
            && Codec::Vector.decode(&rows, k, pack.len()).is_ok_and(|decoded| decoded == pack)
    };
    if [2, 5].into_iter().all(agrees) {
        return Codec::Vector;
    }
    tracing::warn!(
        "vector erasure coding gives wrong results on this processor; using the portable code"
    );
    Codec::Portable
});

pub fn codec() -> Codec {
    *BEST
}

pub fn row_length(pack_length: usize, k: u8) -> usize {
    pack_length.div_ceil(usize::from(k.max(1)))
}

fn check(k: u8, row: u8) -> Result<()> {
    ((1..=MAX_K).contains(&k) && usize::from(row) < ROWS).then_some(()).ok_or(DAMAGED)
}

/// One k-th of the pack. Only a piece that the pack does not fill is copied.
fn data_row(pack: &Bytes, k: u8, row: u8) -> Bytes {
    let length = row_length(pack.len(), k);
    let start = (usize::from(row) * length).min(pack.len());
    if start + length <= pack.len() {
        return pack.slice(start..start + length);
    }
    let mut padded = pack[start..].to_vec();
    padded.resize(length, 0);
    padded.into()
}

impl Codec {
    pub fn row(self, pack: &Bytes, k: u8, row: u8) -> Result<Bytes> {
        self.rows(pack, k, &[row])?.pop().ok_or(DAMAGED)
    }

    /// Several rows for one pass over the pack. A data row is a slice of it.
    pub fn rows(self, pack: &Bytes, k: u8, rows: &[u8]) -> Result<Vec<Bytes>> {
        rows.iter().try_for_each(|row| check(k, *row))?;
        let is_data = |row: u8| row < k || k == 1;
        let wanted: Vec<usize> =
            rows.iter().filter(|row| !is_data(**row)).map(|row| usize::from(*row)).collect();
        let mut parity = match self {
            _ if wanted.is_empty() => Vec::new(),
            Self::Vector => parity_vector(pack, k, &wanted)?,
            Self::Portable => parity_portable(pack, k, &wanted)?,
        }
        .into_iter();
        let row = |&row: &u8| {
            if is_data(row) {
                Some(data_row(pack, k, row % k))
            } else {
                parity.next().map(Bytes::from)
            }
        };
        rows.iter().map(row).collect::<Option<_>>().ok_or(DAMAGED)
    }

    /// Rebuilds a pack from exactly k different rows. Damage goes unnoticed here: check the hash.
    pub fn decode(self, rows: &[(u8, Bytes)], k: u8, pack_length: usize) -> Result<Vec<u8>> {
        let length = row_length(pack_length, k);
        rows.iter().try_for_each(|(row, _)| check(k, *row))?;
        if rows.len() != usize::from(k)
            || length == 0
            || rows.iter().any(|(_, bytes)| bytes.len() != length)
        {
            return Err(DAMAGED);
        }
        let mut pack = match self {
            Self::Vector => decode_vector(rows, k, length)?,
            Self::Portable => decode_portable(rows, k)?,
        };
        pack.truncate(pack_length);
        Ok(pack)
    }
}

fn parity_vector(pack: &Bytes, k: u8, wanted: &[usize]) -> Result<Vec<Vec<u8>>> {
    let data: Vec<Bytes> = (0..k).map(|row| data_row(pack, k, row)).collect();
    let mut parity: Vec<Vec<u8>> =
        wanted.iter().map(|_| vec![0; row_length(pack.len(), k)]).collect();
    let inputs: Vec<&[u8]> = data.iter().map(|row| &row[..]).collect();
    let mut outputs: Vec<&mut [u8]> = parity.iter_mut().map(Vec::as_mut_slice).collect();
    combine(&matrix(k)?.select_rows(wanted).map_err(|_| DAMAGED)?, &inputs, &mut outputs)?;
    Ok(parity)
}

fn parity_portable(pack: &Bytes, k: u8, wanted: &[usize]) -> Result<Vec<Vec<u8>>> {
    let (data, k): (Vec<Bytes>, _) =
        ((0..k).map(|row| data_row(pack, k, row)).collect(), usize::from(k));
    let mut parity =
        vec![vec![0; data[0].len()]; wanted.iter().fold(0, |most, row| most.max(row + 1 - k))];
    ReedSolomon::new(k, parity.len())
        .and_then(|code| code.encode_sep(&data, &mut parity))
        .map_err(|_| DAMAGED)?;
    Ok(wanted.iter().map(|row| parity[row - k].clone()).collect())
}

fn decode_vector(rows: &[(u8, Bytes)], k: u8, length: usize) -> Result<Vec<u8>> {
    let present: Vec<usize> = rows.iter().map(|(row, _)| usize::from(*row)).collect();
    let mut pack = Vec::with_capacity(length * usize::from(k));
    for number in 0..k {
        match rows.iter().find(|(row, _)| *row == number) {
            Some((_, bytes)) => pack.extend_from_slice(bytes),
            None => pack.resize(pack.len() + length, 0),
        }
    }
    let (missing, mut gaps): (Vec<usize>, Vec<&mut [u8]>) =
        pack.chunks_mut(length).enumerate().filter(|(number, _)| !present.contains(number)).unzip();
    if !missing.is_empty() {
        let factors =
            matrix(k)?.select_rows(&present).and_then(|m| m.invert()?.select_rows(&missing));
        let inputs: Vec<&[u8]> = rows.iter().map(|(_, bytes)| &bytes[..]).collect();
        combine(&factors.map_err(|_| DAMAGED)?, &inputs, &mut gaps)?;
    }
    Ok(pack)
}

fn decode_portable(rows: &[(u8, Bytes)], k: u8) -> Result<Vec<u8>> {
    let k = usize::from(k);
    let total = rows.iter().map(|(row, _)| usize::from(*row) + 1).fold(k + 1, usize::max);
    let mut shards = vec![None; total];
    for (row, bytes) in rows {
        shards[usize::from(*row)] = Some(bytes.to_vec());
    }
    ReedSolomon::new(k, total - k)
        .and_then(|code| code.reconstruct_data(&mut shards))
        .map_err(|_| DAMAGED)?;
    Ok(shards.into_iter().take(k).flatten().flatten().collect())
}

fn matrix(k: u8) -> Result<&'static Matrix> {
    static MATRICES: [OnceLock<Option<Matrix>>; MAX_K as usize + 1] =
        [const { OnceLock::new() }; _];
    let k = usize::from(k);
    let make = || rusty_erasure::compat::reed_solomon_erasure_matrix(k, ROWS - k).ok();
    MATRICES.get(k).and_then(|matrix| matrix.get_or_init(make).as_ref()).ok_or(DAMAGED)
}

/// `outputs = factors × inputs`. The coder wants the factors as parity rows under an identity.
fn combine(factors: &Matrix, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> Result<()> {
    let k = inputs.len();
    let identity = (0..k * k).map(|i| u8::from(i / k == i % k));
    let bytes = identity.chain(factors.as_bytes().iter().copied()).collect();
    let coder = Matrix::from_bytes(k + outputs.len(), k, bytes).and_then(rusty_erasure::coder);
    coder.map_err(|_| DAMAGED)?.encode(inputs, outputs).map_err(|_| DAMAGED)
}
