//! How much of a shared link a title needs.

use std::time::Duration;

use cadmus_client::Client;
use cadmus_protocol::{
    BitRate, BlockNo, BlockSize, ByteSize, Error, RateProfile, Result, StoredFile, Timetable,
};

/// What a player is taken to hold in hand, on which it draws in a busy scene.
const LEAD: Duration = Duration::from_secs(1);

/// The rate that the title in `file` needs at normal speed.
pub(crate) async fn title_rate(client: &Client, file: Option<&StoredFile>) -> Result<BitRate> {
    let title = file.and_then(|file| Some((file, file.media.as_ref()?.rates)));
    let (file, rates) = title.ok_or_else(|| Error::NotPlayable("it is not a title".to_owned()))?;
    if file.is_growing() {
        return Ok(rates.peak);
    }
    Ok(sustained_rate(&*client.timetable(file).await?, file.data.block_size, rates))
}

/// The least rate at which a player with its [`LEAD`] keeps pace with `timetable`.
///
/// That is the highest rate of any stretch of the title, if the stretch is given that much more time.
fn sustained_rate(timetable: &Timetable, block_size: BlockSize, rates: RateProfile) -> BitRate {
    let due = |block| timetable.due(BlockNo(block));
    // A header at either end falls due all at once, and is not played.
    let played =
        (0..timetable.block_count()).filter(|block| due(0) < due(*block) && due(*block) < due(u32::MAX));
    let mut rate = rates.mean;
    // Each pass finds the stretch that falls furthest behind at `rate`, and takes the rate that it needs.
    while let Some(mut first) = played.clone().next() {
        let size = |first: u32, last: u32| ByteSize(u64::from(last - first) * block_size.size().0);
        let mut worst = (0, rate);
        for last in played.clone() {
            let time = due(last) - due(first);
            let behind = size(first, last).0.saturating_sub(rate.size_in(time).0);
            if behind == 0 {
                first = last;
            } else if behind > worst.0 {
                worst = (behind, BitRate::of(size(first, last), time + LEAD));
            }
        }
        if worst.1 <= rate {
            break;
        }
        rate = worst.1;
    }
    rate.min(rates.peak)
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::TimedBytes;

    use super::*;

    const BLOCK: u64 = 16 << 10;

    /// The rate, in blocks a second, of a title with a header of `header` blocks and then so many in each second.
    fn needed(header: u64, seconds: &[u64]) -> u64 {
        let dues = (0..).zip(seconds).flat_map(|(second, count)| {
            (0..*count).map(move |block| Duration::from_millis(1000 * second + 1000 * block / count))
        });
        let run = |(block, due)| TimedBytes { offset: block * BLOCK, size: ByteSize(BLOCK), due };
        let runs = Vec::from_iter((header..).zip(dues).map(run));
        let size = ByteSize((header + runs.len() as u64) * BLOCK);
        let block_size = ByteSize(BLOCK).try_into().unwrap();
        let rates = RateProfile::measure(runs.clone(), size, Duration::from_secs(seconds.len() as u64));
        let timetable = Timetable::from_runs(runs, size, block_size).unwrap();
        (sustained_rate(&timetable, block_size, rates).0 as f64 / (8 * BLOCK) as f64).round() as u64
    }

    #[test]
    fn a_short_peak_costs_less_than_a_long_one() {
        let with_peak = |seconds| [vec![10; 500], vec![40; seconds], vec![10; 500]].concat();
        assert_eq!(needed(0, &with_peak(0)), 10);
        // 40 blocks in 1 + 1 seconds, and 760 in 19 + 1.
        assert_eq!(needed(0, &with_peak(1)), 20);
        assert_eq!(needed(0, &with_peak(19)), 38);
    }

    #[test]
    fn a_header_is_no_peak() {
        assert_eq!(needed(200, &[vec![10; 1000], vec![15], vec![10; 1000]].concat()), 10);
    }
}
