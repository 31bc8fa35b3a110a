//! Turns a displayed set into a read set: the same blocks, read early enough and at an even rate.

/// The parameters of smoothing, in blocks and cycles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Smoothing {
    /// The number of blocks to read in a cycle whenever there is a choice. With none, each is read just in time.
    pub factor: u32,
    /// Nothing is read while the client holds more than this many cycles will display.
    pub look_ahead: u32,
    /// The number of blocks that the client can hold.
    pub buffer: u32,
}

/// No read set can keep a client with so small a buffer from starving.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a buffer of {buffer} blocks is too small: two cycles in a row display {needed}")]
pub struct BufferTooSmall {
    /// The buffer that was offered.
    pub buffer: u32,
    /// The smallest that would do.
    pub needed: u32,
}

impl Smoothing {
    /// Looking further ahead takes more buffer and removes hardly any more large reads.
    const MAX_LOOK_AHEAD: u32 = 4;

    /// The parameters that the server uses for a title with this displayed set. They never fail.
    pub fn for_displayed(displayed: &[u32]) -> Self {
        let total: u64 = displayed.iter().copied().map(u64::from).sum();
        // Blocks that each play for several cycles have no peak to level, and read early they would leave their set.
        if displayed.iter().all(|count| *count <= 1) && 2 * total <= displayed.len() as u64 + 1 && total > 1 {
            return Self { factor: 0, look_ahead: 1, buffer: 2 };
        }
        // A mean just above a whole number is better met by an occasional larger read than by a larger factor.
        let factor = ((total as f64 / displayed.len().max(1) as f64 - 0.1).ceil() as u32).max(1);
        let twice_peak = displayed.iter().max().map_or(0, |peak| peak.saturating_mul(2));
        let look_ahead = (twice_peak / factor).saturating_sub(2).clamp(1, Self::MAX_LOOK_AHEAD);
        Self { factor, look_ahead, buffer: twice_peak.max(factor.saturating_mul(look_ahead + 2)) }
    }

    /// The read set. Entry `c` is read in the cycle before entry `c` of `displayed` is shown.
    pub fn read_set(&self, displayed: &[u32]) -> Result<Vec<u32>, BufferTooSmall> {
        let pairs = displayed.iter().zip(displayed.iter().skip(1).chain([&0]));
        let needed = pairs.map(|(first, second)| first.saturating_add(*second)).max().unwrap_or(0);
        if needed > self.buffer {
            return Err(BufferTooSmall { buffer: self.buffer, needed });
        }
        let shown = |cycle: usize| displayed.get(cycle).map_or(0, |count| u64::from(*count));
        let look_ahead = displayed.len().min(self.look_ahead as usize);
        let mut upcoming: u64 = (0..look_ahead).map(shown).sum();
        let mut unread: u64 = (0..displayed.len()).map(shown).sum();
        let mut balance = 0u64;
        let mut showing = 0;
        let read_in = |cycle| {
            let least = shown(cycle).saturating_sub(balance);
            let most = u64::from(self.buffer) - showing - balance;
            let read =
                if balance > upcoming { 0 } else { u64::from(self.factor).clamp(least, most).min(unread) };
            unread -= read;
            showing = shown(cycle);
            balance = balance + read - showing;
            upcoming = upcoming + shown(cycle + look_ahead) - showing;
            read as u32
        };
        Ok((0..displayed.len()).map(read_in).collect())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn read_set_is_that_of_figure_5_4() {
        let smoothing = Smoothing { factor: 2, look_ahead: 2, buffer: 6 };
        assert_eq!(
            smoothing.read_set(&[1, 3, 0, 1, 0, 0, 2, 4, 1, 0, 1, 1]).unwrap(),
            [2, 2, 2, 0, 0, 2, 2, 1, 2, 1, 0, 0]
        );
    }

    #[test]
    fn a_constant_rate_is_read_as_it_is_shown() {
        for displayed in [[1; 20], [3; 20], std::array::from_fn(|cycle| u32::from(cycle % 4 == 0))] {
            assert_eq!(Smoothing::for_displayed(&displayed).read_set(&displayed).unwrap(), displayed);
        }
    }

    /// What the client is left with after showing each cycle, or nothing if it starves.
    fn balances(displayed: &[u32], read: &[u32]) -> Option<Vec<u32>> {
        let mut balance = 0u32;
        let mut step = |(shown, read): (&u32, &u32)| {
            balance = (balance + read).checked_sub(*shown)?;
            Some(balance)
        };
        displayed.iter().zip(read).map(&mut step).collect()
    }

    fn largest_two(displayed: &[u32]) -> u32 {
        displayed.windows(2).map(|pair| pair[0] + pair[1]).max().unwrap()
    }

    fn any_displayed() -> impl Strategy<Value = Vec<u32>> {
        proptest::collection::vec(0..9u32, 2..60)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(54), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn theorem_1_it_succeeds_exactly_when_any_two_cycles_fit(displayed in any_displayed(), factor in 0..9u32, look_ahead in 1..6u32, buffer in 0..24u32) {
            let read = Smoothing { factor, look_ahead, buffer }.read_set(&displayed);
            prop_assert_eq!(read.is_ok(), buffer >= largest_two(&displayed));
        }

        #[test]
        fn theorems_2_and_3_the_client_neither_starves_nor_overflows(displayed in any_displayed(), factor in 0..9u32, look_ahead in 1..6u32, spare in 0..12u32) {
            let buffer = largest_two(&displayed) + spare;
            let read = Smoothing { factor, look_ahead, buffer }.read_set(&displayed).unwrap();
            let balances = balances(&displayed, &read).expect("the client starves");
            prop_assert_eq!(balances.last(), Some(&0));
            for (cycle, balance) in balances.iter().enumerate() {
                prop_assert!(displayed[cycle] + balance + read.get(cycle + 1).unwrap_or(&0) <= buffer);
                prop_assert!(*balance <= look_ahead * factor);
            }
        }

        #[test]
        fn theorem_4_with_enough_buffer_no_read_but_the_last_is_small(displayed in any_displayed(), factor in 1..9u32, look_ahead in 1..6u32) {
            let peak = *displayed.iter().max().unwrap();
            let buffer = ((look_ahead + 2) * peak).div_ceil(look_ahead + 1).max(largest_two(&displayed)).max((look_ahead + 2) * factor);
            let read = Smoothing { factor, look_ahead, buffer }.read_set(&displayed).unwrap();
            prop_assert!(read.iter().filter(|count| **count > 0).rev().skip(1).all(|count| *count >= factor));
        }

        #[test]
        fn the_servers_own_parameters_always_succeed(displayed in any_displayed()) {
            prop_assert!(Smoothing::for_displayed(&displayed).read_set(&displayed).is_ok());
        }
    }
}
