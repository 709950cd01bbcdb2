//! Weeks in the life of one owner and a circle of friends who sleep, wake and die: the real owner
//! and holder code, on virtual time, with the friends' hours taken from a trace.
//!
//! `scripts/circles.sh` runs many circles and sums them up. `docs/evaluation.md` has the method.
//! `setting` reads what to run, `circle` sets it up, `life` lives it, and `tally`, `crash` and
//! `rescue` measure it.

mod circle;
mod crash;
mod life;
mod rescue;
mod setting;
mod tally;

use super::on_virtual_time;
use setting::Setting;

/// Prints one line of JSON for each circle.
#[test]
#[ignore = "a measurement, which scripts/circles.sh runs"]
fn measure_circles() {
    let setting = Setting::from_environment();
    for seed in setting.seeds.clone() {
        let tally = on_virtual_time(life::live(&setting, seed));
        println!("\n{}", serde_json::to_string(&tally).unwrap());
    }
}

#[test]
fn five_friends_with_regular_days_keep_yesterday_safe() {
    let setting = Setting { days: 12, megabytes: 8, restores: true, ..Setting::default() };
    let tally = on_virtual_time(life::live(&setting, 1));
    assert!(tally.restorable_hours * 10 >= tally.hours * 9, "{tally:?}");
    assert!(tally.day_old_safe_hours * 10 >= tally.hours * 9, "{tally:?}");
    assert!(tally.restores.iter().any(|restore| restore.seconds.is_some()), "{tally:?}");
}
