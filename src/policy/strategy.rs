//! The placement strategies that a user can choose between. `placement/ranking.rs` implements them.

/// Under [`Placement::Fastest`], packs are dealt in turn into this many *lanes*, and each lane has
/// its own set of holders. A faster holder is in more lanes, and so stores more of the backup.
pub const LANES: u8 = 16;

/// Which holders a pack is offered to first. How many it gets depends only on the thresholds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Placement {
    /// Prefers those who already hold the most. Packs then share one set of holders, which gives
    /// the lowest chance of losing any.
    #[default]
    Durable,
    /// Gives each holder the share of the packs that makes a backup plus a restore take least time.
    Fastest,
    /// Prefers holders whose hours fit together, so that k are online for most of the week.
    Coverage,
}

impl Placement {
    /// The name of each strategy in the settings.
    pub const NAMES: [(&str, Self); 3] =
        [("durable", Self::Durable), ("fastest", Self::Fastest), ("coverage", Self::Coverage)];
}
