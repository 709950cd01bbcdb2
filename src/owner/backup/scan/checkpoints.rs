//! Keeping a busy database's write-ahead log from being begun again, as any of its readers does.
//!
//! The log grows for as long as that lasts. A scan may stall for hours on a slow line, so a thread
//! of its own lets go in time.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use super::steady::pause;
use crate::sys::Source;

const MAX_TIME: Duration = Duration::from_secs(120);
const MAX_LOG_BYTES: u64 = 64 << 20;
const LOOK_INTERVAL: Duration = Duration::from_millis(20);
/// A checkpoint that is running has the lock.
const TRIES: usize = 20;

/// It ends when this is dropped, if not before.
pub struct CheckpointHold {
    _stop: Sender<()>,
}

impl CheckpointHold {
    pub fn take(source: Arc<dyn Source>, index: &[u8], wal: Vec<u8>) -> Option<Self> {
        let index = source.open(index).ok()?;
        let mut tries = 0;
        while !index.hold_checkpoints() {
            tries += 1;
            if tries == TRIES {
                return None;
            }
            pause();
        }
        // SQLite never shrinks a log that is open, and writing over its old part costs no room.
        let max_size = source.stat(&wal).ok()?.size.clamp(MAX_LOG_BYTES, 4 * MAX_LOG_BYTES);
        let (stop, stopped) = mpsc::channel();
        let began = Instant::now();
        let hold = move || {
            let _held = index;
            while began.elapsed() < MAX_TIME
                && source.stat(&wal).is_ok_and(|log| log.size <= max_size)
                && stopped.recv_timeout(LOOK_INTERVAL) == Err(RecvTimeoutError::Timeout)
            {
            }
        };
        std::thread::Builder::new().spawn(hold).ok().map(|_| Self { _stop: stop })
    }
}
