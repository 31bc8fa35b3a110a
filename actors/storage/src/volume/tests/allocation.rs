//! The allocator and the arithmetic of extents, against a map with one flag for each page.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::volume::allocator::Allocator;
use crate::volume::extent::{Extent, PAGE, coalesce, subtract};

const PAGES: usize = 1_024;

#[derive(Clone, Debug)]
enum Action {
    Take { pages: u64, unit: u64 },
    Claim { first: u64, pages: u64 },
    Release { index: usize, keep: u64 },
}

fn action() -> impl Strategy<Value = Action> {
    prop_oneof![
        2 => (1..400_u64, 1..9_u64).prop_map(|(pages, unit)| Action::Take { pages, unit }),
        1 => (0..PAGES as u64, 1..20_u64).prop_map(|(first, pages)| Action::Claim { first, pages }),
        3 => (any::<usize>(), 0..3_u64).prop_map(|(index, keep)| Action::Release { index, keep }),
    ]
}

fn pages_of(extent: Extent) -> std::ops::Range<usize> {
    (extent.offset / PAGE) as usize..(extent.end() / PAGE) as usize
}

fn extents_of(flags: impl IntoIterator<Item = bool>) -> Vec<Extent> {
    let pages = (0..).zip(flags).filter(|(_, flag)| *flag);
    coalesce(pages.map(|(page, _)| Extent { offset: page * PAGE, length: PAGE }))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn no_page_is_given_twice_or_lost_and_no_room_is_overlooked(actions in vec(action(), 1..80)) {
        let mut allocator = Allocator::new(PAGE);
        allocator.set_limit(PAGES as u64 * PAGE);
        let mut is_free = [true; PAGES];
        is_free[0] = false;
        let mut held: Vec<Extent> = Vec::new();

        for action in actions {
            let taken = match action {
                Action::Take { pages, unit } => {
                    let runs = || is_free.split(|free| !free).map(|run| run.len() as u64);
                    let taken = allocator.take(pages * PAGE, unit * PAGE).unwrap_or_default();
                    match taken.split_last() {
                        None => prop_assert!(runs().map(|run| run / unit).sum::<u64>() < pages.div_ceil(unit)),
                        Some((_, whole)) => {
                            prop_assert!(whole.iter().all(|extent| extent.length % (unit * PAGE) == 0));
                            prop_assert_eq!(taken.iter().map(|extent| extent.length).sum::<u64>(), pages * PAGE);
                            let hole_fits = runs().rev().skip(1).any(|run| run >= pages);
                            prop_assert!(whole.is_empty() || !hole_fits, "split although one hole had room");
                        }
                    }
                    taken
                }
                Action::Claim { first, pages } => {
                    let extent = Extent { offset: first * PAGE, length: pages * PAGE };
                    let was_free = is_free.get(pages_of(extent)).is_some_and(|run| !run.contains(&false));
                    prop_assert_eq!(allocator.claim(extent), was_free);
                    was_free.then_some(extent).into_iter().collect()
                }
                Action::Release { .. } if held.is_empty() => Vec::new(),
                Action::Release { index, keep } => {
                    let mut extent = held.swap_remove(index % held.len());
                    if keep > 0 && keep * PAGE < extent.length {
                        held.push(extent.split_off_front(keep * PAGE));
                    }
                    allocator.release(extent);
                    is_free[pages_of(extent)].fill(true);
                    Vec::new()
                }
            };
            for extent in taken {
                prop_assert!(!is_free[pages_of(extent)].contains(&false));
                is_free[pages_of(extent)].fill(false);
                held.push(extent);
            }
            let free = is_free.iter().filter(|free| **free).count() as u64;
            prop_assert_eq!((allocator.free(), allocator.used()), (free * PAGE, (PAGES as u64 - 1 - free) * PAGE));
            prop_assert_eq!(allocator.top(), held.iter().map(|extent| extent.end()).max().unwrap_or(PAGE));
        }
    }

    #[test]
    fn subtracting_extents_is_subtracting_their_pages(pages in vec(any::<(bool, bool)>(), 0..60)) {
        let all = extents_of(pages.iter().map(|page| page.0));
        let kept = extents_of(pages.iter().map(|page| page.1));
        prop_assert_eq!(subtract(&all, &kept), extents_of(pages.iter().map(|page| page.0 && !page.1)));
    }
}
