//! A disk in memory that can fail at any write or sync, and lose what was not synced.

use std::io::ErrorKind;
use std::ops::Range;
use std::sync::{Mutex, mpsc};

use super::*;
use crate::volume::hardware::Hardware;
use crate::volume::medium::Medium;

const SECTOR: usize = 512;

/// Which changes fail, counting every write, sync and resizing of both media from 0.
#[derive(Clone, Debug)]
pub(super) struct Trouble {
    pub(super) changes: Range<usize>,
    pub(super) kind: ErrorKind,
}

/// What a power cut does to writes that were not synced.
#[derive(Clone, Copy, Debug)]
pub(super) enum Loss {
    All,
    Nothing,
    /// Each sector and each resizing is kept or lost by the toss of a coin with this seed.
    Torn(u64),
}

#[derive(Debug, Default)]
struct Controller {
    changes: usize,
    trouble: Option<Trouble>,
}

/// The two media of one volume.
pub(super) struct MemoryDisk {
    pub(super) data: Arc<MemoryMedium>,
    pub(super) tables: Arc<MemoryMedium>,
}

#[derive(Debug)]
pub(super) struct MemoryMedium {
    controller: Arc<Mutex<Controller>>,
    image: Mutex<Image>,
    is_device: bool,
    /// The next sync says that it has begun, and then waits to be let go.
    stall: Mutex<Option<(tokio::sync::oneshot::Sender<()>, mpsc::Receiver<()>)>>,
}

#[derive(Debug)]
struct Image {
    durable: Vec<u8>,
    visible: Vec<u8>,
    unsynced: Vec<Change>,
    largest: u64,
    bytes_read: u64,
    bytes_written: u64,
}

#[derive(Clone, Debug)]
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

impl MemoryDisk {
    pub(super) fn new() -> Self {
        Self::holding(Vec::new(), Vec::new(), false)
    }

    /// A disk whose data is on a block device that holds `data`.
    pub(super) fn device(data: Vec<u8>) -> Self {
        Self::holding(data, Vec::new(), true)
    }

    fn holding(data: Vec<u8>, tables: Vec<u8>, is_device: bool) -> Self {
        let controller = Arc::new(Mutex::default());
        let medium = |bytes: Vec<u8>, is_device| {
            let image = Image {
                durable: bytes.clone(),
                visible: bytes,
                unsynced: Vec::new(),
                largest: 1 << 30,
                bytes_read: 0,
                bytes_written: 0,
            };
            let (controller, image) = (controller.clone(), Mutex::new(image));
            Arc::new(MemoryMedium { controller, image, is_device, stall: Mutex::default() })
        };
        Self { data: medium(data, is_device), tables: medium(tables, false) }
    }

    pub(super) fn mount(&self) -> Result<Volume, VolumeError> {
        self.mount_with(config(Path::new("memory")), Workers::inline())
    }

    pub(super) fn mount_with(&self, config: VolumeConfig, workers: Workers) -> Result<Volume, VolumeError> {
        let media =
            Media { data: self.data.clone(), tables: self.tables.clone(), hardware: Hardware::default() };
        Ok(Volume::on(media.mount(&config, ID)?, workers, config.emulate))
    }

    pub(super) fn changes(&self) -> usize {
        self.data.controller.lock().unwrap().changes
    }

    pub(super) fn set_trouble(&self, trouble: Option<Trouble>) {
        self.data.controller.lock().unwrap().trouble = trouble;
    }

    /// The disk as it would be found if the power went now.
    pub(super) fn after_power_cut(&self, loss: Loss) -> Self {
        let mut coin = SmallRng::seed_from_u64(if let Loss::Torn(seed) = loss { seed } else { 0 });
        let mut survivor = |medium: &MemoryMedium| {
            let image = medium.image.lock().unwrap();
            let mut bytes = image.durable.clone();
            for change in &image.unsynced {
                change.apply(&mut bytes, || match loss {
                    Loss::All => false,
                    Loss::Nothing => true,
                    Loss::Torn(_) => coin.random(),
                });
            }
            bytes
        };
        Self::holding(survivor(&self.data), survivor(&self.tables), self.data.is_device)
    }
}

impl MemoryMedium {
    pub(super) fn bytes_read(&self) -> u64 {
        self.image.lock().unwrap().bytes_read
    }

    pub(super) fn bytes_written(&self) -> u64 {
        self.image.lock().unwrap().bytes_written
    }

    /// Makes the file system full once the medium has this length.
    pub(super) fn set_largest(&self, length: u64) {
        self.image.lock().unwrap().largest = length;
    }

    /// Holds up the next sync. The first of the two tells when it has begun, and dropping the second ends it.
    pub(super) fn stall_next_sync(&self) -> (tokio::sync::oneshot::Receiver<()>, mpsc::Sender<()>) {
        let ((begun, has_begun), (release, released)) = (tokio::sync::oneshot::channel(), mpsc::channel());
        *self.stall.lock().unwrap() = Some((begun, released));
        (has_begun, release)
    }

    fn count_change(&self) -> io::Result<()> {
        let mut controller = self.controller.lock().unwrap();
        controller.changes += 1;
        match &controller.trouble {
            Some(trouble) if trouble.changes.contains(&(controller.changes - 1)) => Err(trouble.kind.into()),
            _ => Ok(()),
        }
    }

    fn make(&self, change: Change) {
        let mut image = self.image.lock().unwrap();
        change.apply(&mut image.visible, || true);
        image.unsynced.push(change);
    }
}

impl Medium for MemoryMedium {
    fn length(&self) -> io::Result<u64> {
        Ok(self.image.lock().unwrap().visible.len() as u64)
    }

    fn room(&self) -> io::Result<Option<u64>> {
        let image = self.image.lock().unwrap();
        Ok((!self.is_device).then(|| image.largest.saturating_sub(image.visible.len() as u64)))
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut image = self.image.lock().unwrap();
        image.bytes_read += buffer.len() as u64;
        let range = offset as usize..offset as usize + buffer.len();
        buffer.copy_from_slice(image.visible.get(range).ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        assert!(offset + data.len() as u64 <= self.length()?, "a write beyond the end");
        self.count_change()?;
        self.image.lock().unwrap().bytes_written += data.len() as u64;
        self.make(Change::Write(offset as usize, data.to_vec()));
        Ok(())
    }

    /// As on Linux, the writes that a failed sync covered still read back, and no later sync saves them.
    /// Trouble with no end is a power cut, which leaves their fate open.
    fn sync(&self) -> io::Result<()> {
        let stall = self.stall.lock().unwrap().take();
        if let Some((begun, released)) = stall {
            begun.send(()).unwrap();
            released.recv().unwrap_err();
        }
        let outcome = self.count_change();
        let trouble = self.controller.lock().unwrap().trouble.clone();
        let Image { durable, unsynced, .. } = &mut *self.image.lock().unwrap();
        if outcome.is_ok() {
            unsynced.drain(..).for_each(|change| change.apply(durable, || true));
        } else if trouble.is_some_and(|trouble| trouble.changes.end < usize::MAX) {
            unsynced.retain(|change| matches!(change, Change::Resize(_)));
        }
        outcome
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        assert!(!self.is_device, "a device cannot be resized");
        self.count_change()?;
        if length > self.image.lock().unwrap().largest {
            return Err(ErrorKind::StorageFull.into());
        }
        self.make(Change::Resize(length as usize));
        Ok(())
    }

    fn preallocate(&self, _: u64, new_length: u64) -> io::Result<()> {
        self.set_length(new_length)
    }
}
