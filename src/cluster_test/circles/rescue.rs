//! Timing real restores against the range that status has stated.
//!
//! The owner's computer is off for as long as a restore runs, as after a crash. Then its life goes
//! on, so that one circle gives several restores.

use futures::FutureExt;
use rand::RngExt;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

use super::circle::Circle;
use super::setting::{SPEED, shrunk};
use super::tally::{Restore, Tally};
use crate::format::Installation;
use crate::owner::progress::Progress;
use crate::owner::restore::{RestoreOptions, from_phrase};
use crate::owner::status::{FolderState, FolderStatus};
use crate::policy::DAY;

#[derive(Default)]
pub struct Rescue {
    running: Option<JoinHandle<Restore>>,
    /// When the next may begin, in real seconds since the circle began.
    next: f64,
}

impl Rescue {
    /// Counts a restore that has ended.
    pub fn is_under_way(&mut self, circle: &mut Circle, tally: &mut Tally) -> bool {
        if let Some(ended) = self.running.take_if(|running| running.is_finished()) {
            tally.restores.push(ended.now_or_never().unwrap().unwrap());
            self.next = circle.now + circle.world.rng.random_range(0.5..2.5) * DAY;
        }
        self.running.is_some()
    }

    /// Restores from the phrase, on another computer with a line like the owner's. A restore is
    /// given up once it has passed the top of its range.
    pub fn begin_if_due(&mut self, circle: &mut Circle, folder: &FolderStatus) {
        let is_due = circle.now >= self.next && folder.state >= FolderState::Restorable;
        let Some(range) = folder.restore_range.filter(|_| is_due) else { return };
        let [low, middle, high] =
            [range.low_seconds, range.middle_seconds, range.high_seconds].map(|time| time * SPEED);
        // Those that might outlast the circle are left out beforehand, whatever their outcome.
        if circle.now + high + DAY / 24.0 > f64::from(circle.setting.days) * DAY {
            return;
        }
        let me = Installation(circle.world.rng.random());
        circle.world.network.lock().lines.insert(me, circle.owner_line);
        let reader = circle.world.reader_at(me);
        let machines: Vec<usize> = circle.friends.iter().map(|friend| friend.machine).collect();
        let starts = circle.world.starts(&machines);
        self.running = Some(tokio::spawn(async move {
            let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
            let options = RestoreOptions { target: dir.path().join("back"), ..Default::default() };
            let progress = Progress::default();
            let began = Instant::now();
            let ended =
                timeout(shrunk(high), from_phrase(reader, &starts, &options, false, &progress))
                    .await;
            let seconds = ended.ok().map(|report| {
                assert!(report.as_ref().is_ok_and(|it| it.failed.count == 0), "{report:?}");
                began.elapsed().as_secs_f64() * SPEED
            });
            Restore { low, middle, high, seconds }
        }));
    }
}
