//! Start sets: the cycles in which a stream could start, and the choice among them.

use serde::{Deserialize, Serialize};

use crate::Cycle;

/// The cycles, among up to 32 consecutive ones, in which a stream could start.
///
/// Each member carries its *fill*: the largest share of any budget that would then be reserved in a cycle that the
/// stream adds to. Nodes narrow the set in turn, and each can work out the same choice from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StartSet {
    base: Cycle,
    /// In units of `1 / FULL`. Nothing marks a cycle that is no member.
    fills: [Option<u16>; 32],
    urgent: bool,
}

const FULL: f64 = 10_000.0;
/// Up to this fill a stream takes the very first cycle, which starts it at once.
const FAST_FILL: f64 = 0.75;
/// Up to this fill it takes the earliest cycle that it can.
const EASY_FILL: f64 = 0.5;

impl StartSet {
    /// `count` consecutive cycles from `base`, and no more than 32.
    pub fn consecutive(base: Cycle, count: u64) -> Self {
        Self {
            base,
            fills: std::array::from_fn(|offset| ((offset as u64) < count).then_some(0)),
            urgent: false,
        }
    }

    /// The same set for a stream that is playing already, whose choice is always the earliest.
    pub fn urgent(self) -> Self {
        Self { urgent: true, ..self }
    }

    /// The members, earliest first.
    pub fn iter(&self) -> impl Iterator<Item = Cycle> {
        self.members().map(|(cycle, _)| cycle)
    }

    fn members(&self) -> impl Iterator<Item = (Cycle, u16)> {
        (0..).zip(&self.fills).filter_map(|(offset, fill)| Some((self.base + offset, (*fill)?)))
    }

    /// Keeps the members for which `fill` gives a share, and notes that share where it is the largest yet.
    pub fn narrow(mut self, mut fill: impl FnMut(Cycle) -> Option<f64>) -> Self {
        for (offset, member) in (0..).zip(&mut self.fills) {
            *member = member.and_then(|before| Some(before.max((fill(self.base + offset)? * FULL) as u16)));
        }
        self
    }

    /// The member to start in: the earliest while there is plenty of room, and otherwise the least filled.
    ///
    /// Always taking the earliest would put a burst of streams in step with each other, and fill some cycles while
    /// their neighbours stay half empty.
    pub fn choice(&self) -> Option<Cycle> {
        let easy = self.members().find(|(cycle, fill)| {
            self.urgent || f64::from(*fill) <= FULL * if *cycle == self.base { FAST_FILL } else { EASY_FILL }
        });
        easy.or_else(|| self.members().min_by_key(|(_, fill)| *fill)).map(|(cycle, _)| cycle)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn narrowed(set: StartSet, fills: [Option<f64>; 4]) -> StartSet {
        set.narrow(|cycle| fills[cycle.since(Cycle(10)) as usize])
    }

    #[test]
    fn the_choice_is_the_earliest_with_room_or_else_the_least_filled() {
        let choice = |fills| narrowed(StartSet::consecutive(Cycle(10), 4), fills).choice();
        assert_eq!(choice([Some(0.7), Some(0.1), None, None]), Some(Cycle(10)));
        assert_eq!(choice([None, Some(0.7), Some(0.4), Some(0.1)]), Some(Cycle(12)));
        assert_eq!(choice([Some(0.9), Some(0.8), Some(0.7), Some(0.7)]), Some(Cycle(12)));
        assert_eq!(choice([None; 4]), None);
        let urgent =
            narrowed(StartSet::consecutive(Cycle(10), 4).urgent(), [None, Some(0.9), Some(0.1), None]);
        assert_eq!(urgent.choice(), Some(Cycle(11)));
    }

    #[test]
    fn nodes_narrow_a_set_to_what_suits_them_all() {
        let first = narrowed(StartSet::consecutive(Cycle(10), 4), [None, Some(0.9), Some(0.6), Some(0.7)]);
        let both = narrowed(first, [Some(0.1), Some(0.1), None, Some(0.1)]);
        assert_eq!(both.iter().collect::<Vec<_>>(), [Cycle(11), Cycle(13)]);
        assert_eq!(both.choice(), Some(Cycle(13)));
    }
}
