//! Living the weeks of one circle: friends come and go, and the user works.

use tokio::time::{Instant, sleep_until};

use super::circle::Circle;
use super::rescue::Rescue;
use super::setting::{Setting, shrunk};
use super::tally::Tally;
use crate::sim::trace::HOUR;

/// Friends wake and go to sleep on so many ticks an hour.
const TICKS_PER_HOUR: u32 = 4;
/// The first backup has this many days before anything is counted.
const FIRST_DAYS: u32 = 7;

pub async fn live(setting: &Setting, seed: u64) -> Tally {
    let mut circle = Circle::new(setting, seed).await;
    let owner_habit = circle.draw_habit();
    let mut tally = Tally { friends: setting.friends, seed, ..Tally::default() };
    let mut rescue = Rescue::default();
    let began = Instant::now();
    for tick in 0..setting.days * 24 * TICKS_PER_HOUR {
        let hour = tick / TICKS_PER_HOUR;
        circle.now = f64::from(tick) * HOUR / f64::from(TICKS_PER_HOUR);
        sleep_until(began + shrunk(circle.now)).await;
        circle.world.stop_crashed();
        let has_crashed = rescue.is_under_way(&mut circle, &mut tally);
        let is_on = !setting.is_owner_sleepy || owner_habit.is_online(circle.now);
        circle.set_owner_awake(is_on && !has_crashed).await;
        circle.move_friends();
        if tick % TICKS_PER_HOUR == 0 {
            circle.backlog.push(hour);
        }
        let Some(node) = circle.world.node(0) else { continue };
        circle.work();
        if tick % TICKS_PER_HOUR != TICKS_PER_HOUR - 1 {
            continue;
        }
        let status = node.owner.reporter.status();
        tracing::info!("=== hour {hour}: {} {:?}", status.summary, status.folders[0]);
        circle.replace_dead_friends(&status).await;
        if hour.is_multiple_of(6) {
            circle.end_deletion_delays().await;
        }
        // Time has passed, and the folder may have a newer snapshot by now.
        let status = node.owner.reporter.status();
        if hour >= FIRST_DAYS * 24 {
            tally.count_hour(&mut circle, &status.folders[0], hour);
        }
        if setting.restores && hour >= FIRST_DAYS * 24 {
            rescue.begin_if_due(&mut circle, &status.folders[0]);
        }
    }
    tally
}
