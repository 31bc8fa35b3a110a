//! The bytes that a viewing's stream delivered last, and what a request may expect of that stream.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

/// A request's part in a viewing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The stream goes where it reads.
    Leader,
    /// It reads another track of about the same stretch, and never takes the stream away from the leader.
    Follower,
}

/// Where a byte is to be had.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Lookup {
    /// In the window. These are the bytes from there to the end of their block.
    Held(Bytes),
    /// From the stream, shortly.
    Coming,
    /// Not from the stream.
    Elsewhere,
}

#[derive(Debug)]
pub(super) struct Window {
    blocks: VecDeque<Bytes>,
    held: Range<u64>,
    capacity: u64,
    block_size: u64,
    /// What the leader has yet to read of its latest request.
    wanted: Range<u64>,
}

impl Window {
    /// A window that keeps at least the last `capacity` bytes, and less than a block more.
    pub(super) fn new(capacity: u64, block_size: u64) -> Self {
        Self { blocks: VecDeque::new(), held: 0..0, capacity, block_size, wanted: 0..0 }
    }

    /// Where the stream goes on.
    pub(super) fn end(&self) -> u64 {
        self.held.end
    }

    /// The stream has jumped to `offset`.
    pub(super) fn restart(&mut self, offset: u64) {
        self.blocks.clear();
        self.held = offset..offset;
        self.wanted = offset..offset;
    }

    pub(super) fn push(&mut self, block: Bytes) {
        self.held.end += block.len() as u64;
        self.blocks.push_back(block);
        while let Some(after_oldest) = self.blocks.front().map(|oldest| self.held.start + oldest.len() as u64)
            && self.held.end - after_oldest >= self.capacity
        {
            self.blocks.pop_front();
            self.held.start = after_oldest;
        }
    }

    /// Whether a leader's request that starts at `offset` is served without a seek.
    ///
    /// A player may ask for the next segment while it still reads this one. That is no jump.
    pub(super) fn leads_to(&self, offset: u64) -> bool {
        let is_near = offset <= self.held.end + self.block_size;
        let is_next = offset.abs_diff(self.wanted.end) <= self.block_size;
        offset >= self.held.start && (is_near || is_next && offset <= self.held.end + self.capacity)
    }

    /// The leader has asked for `span`.
    pub(super) fn expect(&mut self, span: Range<u64>) {
        self.wanted = span;
    }

    pub(super) fn look_up(&mut self, offset: u64, role: Role) -> Lookup {
        let reach = match role {
            Role::Leader => {
                self.wanted.start = offset;
                self.held.end + self.capacity + self.block_size
            }
            // Any further, and what the leader reads next would drop out of the window.
            Role::Follower => self.wanted.start + self.capacity - self.block_size.min(self.capacity),
        };
        match self.get(offset) {
            Some(bytes) => Lookup::Held(bytes),
            None if (self.held.end..=reach).contains(&offset) => Lookup::Coming,
            None => Lookup::Elsewhere,
        }
    }

    fn get(&self, offset: u64) -> Option<Bytes> {
        let mut skip = usize::try_from(offset.checked_sub(self.held.start)?).ok()?;
        self.blocks.iter().find_map(|block| match skip.checked_sub(block.len()) {
            Some(rest) => {
                skip = rest;
                None
            }
            None => Some(block.slice(skip..)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Lookup::*;
    use super::Role::*;
    use super::*;

    /// A window of 40 bytes, after the stream has delivered `blocks` of 10 bytes that hold their own offsets.
    fn window(blocks: u8) -> Window {
        let mut window = Window::new(40, 10);
        (0..blocks).for_each(|block| window.push((block * 10..block * 10 + 10).collect()));
        window
    }

    #[test]
    fn only_the_latest_bytes_are_kept() {
        let mut window = window(10);
        assert_eq!(window.look_up(59, Leader), Elsewhere);
        assert_eq!(window.look_up(60, Leader), Held((60..70).collect()));
        assert_eq!(window.look_up(97, Leader), Held((97..100).collect()));
        assert_eq!(window.look_up(100, Leader), Coming);
    }

    #[test]
    fn a_reconnect_within_the_window_or_just_past_it_needs_no_seek() {
        let window = window(10);
        assert!(window.leads_to(60) && window.leads_to(100) && window.leads_to(110));
        assert!(!window.leads_to(59) && !window.leads_to(111));
    }

    #[test]
    fn asking_early_for_the_next_segment_is_no_jump() {
        let mut window = window(1);
        assert!(!window.leads_to(32));
        window.expect(0..30);
        assert!(window.leads_to(32));
        window.expect(0..200);
        assert!(!window.leads_to(200));
    }

    #[test]
    fn a_follower_cannot_push_the_leader_out_of_the_window() {
        for place in 0..100 {
            let mut window = window(0);
            window.expect(place..200);
            for offset in 0.. {
                match window.look_up(offset, Follower) {
                    Held(_) => {}
                    Coming => window.push(vec![0; 10].into()),
                    Elsewhere => break,
                }
            }
            assert!(window.end() >= place + 30, "{place}");
            assert!(matches!(window.look_up(place, Leader), Held(_)), "{place}");
        }
    }

    #[test]
    fn after_a_seek_the_old_stretch_is_gone() {
        let mut window = window(10);
        window.restart(5);
        assert_eq!(window.look_up(95, Follower), Elsewhere);
        assert_eq!(window.look_up(5, Leader), Coming);
    }
}
