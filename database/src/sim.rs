//! Files in memory that can fail at any write or sync, and lose what was not synced.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use redb::{BackendError, StorageBackend};

const SECTOR: usize = 512;

/// Which changes fail, counting every write, sync and resizing of a [`Drive`]'s files from 0.
#[derive(Clone, Debug)]
pub struct Trouble {
    /// The numbers of the changes.
    pub changes: Range<usize>,
    /// The error that each gets.
    pub kind: ErrorKind,
}

impl Trouble {
    /// Every change fails from this one on.
    pub fn power_cut(at: usize) -> Self {
        Self { changes: at..usize::MAX, kind: ErrorKind::Other }
    }
}

/// What a power cut does to writes that were not synced.
#[derive(Clone, Copy, Debug)]
pub enum Loss {
    /// None of them is kept.
    All,
    /// All of them are kept, as when only the process dies.
    Nothing,
    /// Each sector and each resizing is kept or lost by the toss of a coin with this seed.
    Torn(u64),
}

impl Loss {
    /// One of each kind.
    pub fn each(seed: usize) -> [Self; 3] {
        [Self::All, Self::Nothing, Self::Torn(seed as u64)]
    }
}

/// What some files share: a count of their changes, and the trouble that they meet.
#[derive(Clone, Debug, Default)]
pub struct Drive(Arc<Mutex<(usize, Option<Trouble>)>>);

impl Drive {
    /// A new file that holds `bytes`, and can grow to 1 GiB.
    pub fn file(&self, bytes: Vec<u8>) -> MemoryFile {
        let image = Image { durable: bytes.clone(), visible: bytes, largest: 1 << 30, ..Image::default() };
        MemoryFile { drive: self.clone(), image: Arc::new(Mutex::new(image)) }
    }

    /// How many changes have been tried.
    pub fn changes(&self) -> usize {
        lock(&self.0).0
    }

    /// Replaces the trouble.
    pub fn set_trouble(&self, trouble: Option<Trouble>) {
        lock(&self.0).1 = trouble;
    }

    fn count_change(&self) -> io::Result<()> {
        let (changes, trouble) = &mut *lock(&self.0);
        *changes += 1;
        match trouble {
            Some(trouble) if trouble.changes.contains(&(*changes - 1)) => Err(trouble.kind.into()),
            _ => Ok(()),
        }
    }
}

/// A handle to a file on a [`Drive`].
#[derive(Clone, Debug)]
pub struct MemoryFile {
    drive: Drive,
    image: Arc<Mutex<Image>>,
}

#[derive(Debug, Default)]
struct Image {
    durable: Vec<u8>,
    visible: Vec<u8>,
    unsynced: Vec<Change>,
    largest: u64,
    bytes_read: u64,
    bytes_written: u64,
}

#[derive(Debug)]
enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
}

impl Change {
    fn apply(&self, bytes: &mut Vec<u8>, mut survives: impl FnMut() -> bool) {
        match self {
            Self::Resize(length) if survives() => {
                bytes.truncate(*length);
                bytes.extend_from_slice(&vec![0; length - bytes.len()]);
            }
            Self::Resize(_) => {}
            Self::Write(offset, data) => {
                for (index, sector) in data.chunks(SECTOR).enumerate().filter(|_| survives()) {
                    let start = offset + index * SECTOR;
                    if let Some(place) = bytes.get_mut(start..start + sector.len()) {
                        place.copy_from_slice(sector);
                    }
                }
            }
        }
    }
}

impl MemoryFile {
    /// The bytes that would be found if the power went now.
    pub fn after_power_cut(&self, loss: Loss) -> Vec<u8> {
        let mut coin = SmallRng::seed_from_u64(if let Loss::Torn(seed) = loss { seed } else { 0 });
        let image = lock(&self.image);
        let mut bytes = image.durable.clone();
        for change in &image.unsynced {
            change.apply(&mut bytes, || match loss {
                Loss::All => false,
                Loss::Nothing => true,
                Loss::Torn(_) => coin.random(),
            });
        }
        bytes
    }

    /// Inverts one bit where it lies, as a decaying disk would. The bits are counted from the start of the file.
    pub fn flip(&self, bit: usize) {
        let Image { durable, visible, .. } = &mut *lock(&self.image);
        for byte in [durable, visible].into_iter().filter_map(|bytes| bytes.get_mut(bit / 8)) {
            *byte ^= 1 << (bit % 8);
        }
    }

    /// How many bytes have been read from it.
    pub fn bytes_read(&self) -> u64 {
        lock(&self.image).bytes_read
    }

    /// How many bytes have been written to it.
    pub fn bytes_written(&self) -> u64 {
        lock(&self.image).bytes_written
    }

    /// Makes the file system full once the file has this length.
    pub fn set_largest(&self, length: u64) {
        lock(&self.image).largest = length;
    }

    /// How much longer it can become.
    pub fn room(&self) -> u64 {
        let image = lock(&self.image);
        image.largest.saturating_sub(image.visible.len() as u64)
    }

    fn make(&self, change: Change) {
        let mut image = lock(&self.image);
        change.apply(&mut image.visible, || true);
        image.unsynced.push(change);
    }
}

impl StorageBackend for MemoryFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(lock(&self.image).visible.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut image = lock(&self.image);
        image.bytes_read += out.len() as u64;
        let range = offset as usize..offset as usize + out.len();
        out.copy_from_slice(image.visible.get(range).ok_or(io::Error::from(ErrorKind::UnexpectedEof))?);
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        assert!(offset + data.len() as u64 <= self.len()?, "a write beyond the end");
        self.drive.count_change()?;
        lock(&self.image).bytes_written += data.len() as u64;
        self.make(Change::Write(offset as usize, data.to_vec()));
        Ok(())
    }

    /// As on Linux, the writes that a failed sync covered still read back, and no later sync saves them.
    /// Trouble with no end is a power cut, which leaves their fate open.
    fn sync_data(&self) -> Result<(), BackendError> {
        let outcome = self.drive.count_change();
        let trouble = lock(&self.drive.0).1.clone();
        let Image { durable, unsynced, .. } = &mut *lock(&self.image);
        if outcome.is_ok() {
            unsynced.drain(..).for_each(|change| change.apply(durable, || true));
        } else if trouble.is_some_and(|trouble| trouble.changes.end < usize::MAX) {
            unsynced.retain(|change| matches!(change, Change::Resize(_)));
        }
        Ok(outcome?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.drive.count_change()?;
        if length > lock(&self.image).largest {
            return Err(io::Error::from(ErrorKind::StorageFull).into());
        }
        self.make(Change::Resize(length as usize));
        Ok(())
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
