//! Whose vouchers count: those that friends make now, and those that they made before.
//!
//! A friend who recovers or replaces its pass must hand out new vouchers, and the only way to
//! someone who has one may be the place that the old one gave them. So the old ones go on counting:
//! after a recovery for good, and after a new pass for long enough that those on holiday hear.

use serde::{Deserialize, Serialize};

use crate::format::code::Contact;
use crate::format::{Identity, Installation, hex};

/// How long the vouchers of a replaced pass still count.
const OVERLAP_SECONDS: i64 = 30 * 24 * 3600;
/// How many installations and passes are remembered of one friend.
const MAX_OF_A_FRIEND: usize = 8;

/// An installation and a pass that a friend has, or has had.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sponsor {
    identity: Identity,
    pub installation: Installation,
    #[serde(with = "hex")]
    pub pass: Vec<u8>,
    /// When its vouchers stop counting, in seconds since 1970.
    ends: Option<i64>,
}

/// Each friend's newest comes last.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Sponsors(Vec<Sponsor>);

impl Sponsors {
    pub fn update(&mut self, friends: &[(Identity, Contact)], now: i64) {
        let known = std::mem::take(&mut self.0);
        for (identity, Contact { installation, pass, .. }) in friends {
            let is_present = |it: &Sponsor| it.installation == *installation && it.pass == *pass;
            let mut own: Vec<Sponsor> =
                known.iter().filter(|it| it.identity == *identity).cloned().collect();
            let has_new_pass =
                own.last().is_some_and(|it| it.installation == *installation && it.pass != *pass);
            own.retain(|it| !is_present(it) && it.ends.is_none_or(|ends| now < ends));
            if has_new_pass {
                for former in &mut own {
                    former.ends.get_or_insert(now + OVERLAP_SECONDS);
                }
            }
            let (identity, installation) = (*identity, *installation);
            own.push(Sponsor { identity, installation, pass: pass.clone(), ends: None });
            self.0.extend(own.drain(own.len().saturating_sub(MAX_OF_A_FRIEND)..));
        }
    }

    /// The passes of this installation whose vouchers count.
    pub fn passes_of(&self, sponsor: Installation, now: i64) -> impl Iterator<Item = &Vec<u8>> {
        let counts =
            move |it: &&Sponsor| it.installation == sponsor && it.ends.is_none_or(|end| now < end);
        self.0.iter().filter(counts).map(|it| &it.pass)
    }
}

/// Seconds since 1970. The overlap outlasts restarts, so it goes by the date.
pub fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn friend(installation: u8, pass: u8) -> [(Identity, Contact); 1] {
        let installation = Installation([installation; 32]);
        [(Identity([1; 32]), Contact { installation, pass: vec![pass], addresses: Vec::new() })]
    }

    #[test]
    fn old_vouchers_outlast_a_recovery_but_not_a_new_pass_or_the_friendship() {
        let mut sponsors = Sponsors::default();
        let count = |sponsors: &Sponsors, now| {
            [1, 2].map(|number| sponsors.passes_of(Installation([number; 32]), now).count())
        };
        sponsors.update(&friend(1, 1), 0);
        sponsors.update(&friend(2, 2), 0);
        let later = 10 * OVERLAP_SECONDS;
        assert_eq!(count(&sponsors, later), [1, 1]);

        sponsors.update(&friend(2, 3), later);
        sponsors.update(&friend(2, 3), later + OVERLAP_SECONDS - 1);
        assert_eq!(count(&sponsors, later + OVERLAP_SECONDS - 1), [1, 2]);
        assert_eq!(count(&sponsors, later + OVERLAP_SECONDS), [0, 1]);

        sponsors.update(&[], later);
        assert_eq!(count(&sponsors, later), [0, 0]);
    }
}
