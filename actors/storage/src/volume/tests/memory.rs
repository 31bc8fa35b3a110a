//! A disk in memory that can fail at any write or sync, and lose what was not synced.

use std::sync::{Mutex, mpsc};

use cadmus_database::sim::{Drive, MemoryFile};
pub(super) use cadmus_database::sim::{Loss, Trouble};
use redb::StorageBackend;

use super::*;
use crate::volume::hardware::PhysicalDevice;
use crate::volume::medium::Medium;

/// The two media of one volume.
pub(super) struct MemoryDisk {
    drive: Drive,
    pub(super) data: Arc<MemoryMedium>,
    pub(super) tables: Arc<MemoryMedium>,
}

/// It dereferences to its file.
#[derive(Debug)]
pub(super) struct MemoryMedium {
    file: MemoryFile,
    is_device: bool,
    /// The next sync says that it has begun, and then waits to be let go.
    stall: Mutex<Option<(tokio::sync::oneshot::Sender<()>, mpsc::Receiver<()>)>>,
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
        let drive = Drive::default();
        let medium = |bytes, is_device| {
            Arc::new(MemoryMedium { file: drive.file(bytes), is_device, stall: Mutex::default() })
        };
        Self { data: medium(data, is_device), tables: medium(tables, false), drive }
    }

    pub(super) fn mount(&self) -> Result<Volume, VolumeError> {
        self.mount_with(config(Path::new("memory")), Workers::inline())
    }

    pub(super) fn mount_with(&self, config: VolumeConfig, workers: Workers) -> Result<Volume, VolumeError> {
        let media = VolumeFiles {
            data: self.data.clone(),
            tables: self.tables.clone(),
            hardware: PhysicalDevice::default(),
        };
        Ok(Volume::on(media.mount(&config, ID)?, workers, config.emulate))
    }

    pub(super) fn changes(&self) -> usize {
        self.drive.changes()
    }

    pub(super) fn set_trouble(&self, trouble: Option<Trouble>) {
        self.drive.set_trouble(trouble);
    }

    /// The disk as it would be found if the power went now.
    pub(super) fn after_power_cut(&self, loss: Loss) -> Self {
        Self::holding(self.data.after_power_cut(loss), self.tables.after_power_cut(loss), self.data.is_device)
    }
}

impl MemoryMedium {
    /// Holds up the next sync. The first of the two tells when it has begun, and dropping the second ends it.
    pub(super) fn stall_next_sync(&self) -> (tokio::sync::oneshot::Receiver<()>, mpsc::Sender<()>) {
        let (begun, has_begun) = tokio::sync::oneshot::channel();
        let (release, released) = mpsc::channel();
        *self.stall.lock().unwrap() = Some((begun, released));
        (has_begun, release)
    }
}

impl std::ops::Deref for MemoryMedium {
    type Target = MemoryFile;

    fn deref(&self) -> &MemoryFile {
        &self.file
    }
}

impl Medium for MemoryMedium {
    fn length(&self) -> io::Result<u64> {
        Ok(self.file.len()?)
    }

    fn room(&self) -> io::Result<Option<u64>> {
        Ok((!self.is_device).then(|| self.file.room()))
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        Ok(self.file.read(offset, buffer)?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        Ok(self.file.write(offset, data)?)
    }

    fn sync(&self) -> io::Result<()> {
        let stall = self.stall.lock().unwrap().take();
        if let Some((begun, released)) = stall {
            begun.send(()).unwrap();
            released.recv().unwrap_err();
        }
        Ok(self.file.sync_data()?)
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        assert!(!self.is_device, "a device cannot be resized");
        Ok(self.file.set_len(length)?)
    }

    fn preallocate(&self, _: u64, new_length: u64) -> io::Result<()> {
        self.set_length(new_length)
    }
}
