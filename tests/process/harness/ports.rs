//! Free ports that no other test takes meanwhile, in this process or another.

use std::fs::File;
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Blocks lie below the range from which the kernel gives out ports of its own accord.
const FIRST: u16 = 21_000;
const BLOCK: u16 = 16;
const BLOCKS: u16 = 600;

/// To be held while a port is tried and while a process is made. A child has a copy of every socket until its
/// program starts, and would keep a port that was only tried from the node that is to have it.
pub(super) fn exclude_children() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A run of ports, free for TCP and UDP, and claimed by a file lock until this is dropped.
pub struct Ports {
    first: u16,
    _lock: File,
}

impl Ports {
    /// Claims `count` ports in a row.
    pub fn claim(count: usize) -> Self {
        assert!(count <= usize::from(BLOCK));
        let _turn = exclude_children();
        let is_free = |port| {
            TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
                && UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
        };
        let start = (std::process::id() % u32::from(BLOCKS)) as u16;
        let mut blocks = (0..BLOCKS).map(|block| FIRST + (start + block) % BLOCKS * BLOCK);
        let claim = |first: u16| {
            let lock =
                File::create(std::env::temp_dir().join(format!("cadmus-test-port-{first}.lock"))).ok()?;
            (lock.try_lock().is_ok() && (first..first + count as u16).all(is_free))
                .then_some(Self { first, _lock: lock })
        };
        blocks.find_map(claim).expect("no block of ports is free")
    }

    /// The port at `place`, counted from 1 as nodes are.
    pub fn nth(&self, place: usize) -> u16 {
        self.first + place as u16 - 1
    }
}
