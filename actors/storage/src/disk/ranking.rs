//! One profile from several measurements of a disk.

use std::time::Duration;

use cadmus_protocol::BlockSize;

use super::DiskProfile;

impl DiskProfile {
    /// The profile whose every figure is the `rank`th best of those `measured`, counted from 0, if there are that many.
    pub fn ranked(measured: &[Self], rank: usize) -> Option<Self> {
        let block = BlockSize::PLAIN.size();
        let by = |cost: &dyn Fn(&Self) -> Duration| {
            let mut profiles = Vec::from_iter(measured);
            profiles.sort_by_key(|profile| cost(profile));
            profiles.get(rank).copied()
        };
        let transfer = |profile: &Self| profile.transfer_time(u64::MAX, block);
        // The factor is relative to its own measurement's reads, so slow reads would make it seem good.
        let writing = |profile: &Self| transfer(profile).mul_f64(profile.write_factor);
        let by_access = by(&|profile| profile.access)?;
        let by_transfer = by(&transfer)?;
        Some(Self {
            access: by_access.access,
            queue_depth: by_access.queue_depth,
            stroke: by(&|profile| profile.stroke)?.stroke,
            zones: by_transfer.zones.clone(),
            write_factor: writing(by(&writing)?).div_duration_f64(transfer(by_transfer)).max(1.0),
        })
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::BitRate;

    use super::*;

    fn profile(access_micros: u64, read_mbit: u64, write_mbit: u64) -> DiskProfile {
        let reads = DiskProfile::uniform(
            Duration::from_micros(access_micros),
            Duration::ZERO,
            BitRate::mbit(read_mbit),
        );
        DiskProfile { write_factor: read_mbit as f64 / write_mbit as f64, ..reads }
    }

    #[test]
    fn each_figure_is_ranked_by_itself_and_writes_by_their_own_rate() {
        let measured = [profile(100, 1000, 250), profile(900, 4000, 500), profile(200, 100, 100)];
        assert_eq!(DiskProfile::ranked(&measured, 0), Some(profile(100, 4000, 500)));
        assert_eq!(DiskProfile::ranked(&measured, 1), Some(profile(200, 1000, 250)));
        assert_eq!(DiskProfile::ranked(&measured, 3), None);
    }
}
