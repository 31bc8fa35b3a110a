//! Finds a volume, checks that it is the right one, and makes it if there should be a new one.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cadmus_database::is_damage;
use cadmus_protocol::VolumeId;

use super::allocator::Allocator;
use super::buffers::BufferPool;
use super::config::{VolumeConfig, VolumeError};
use super::data::{DATA_START, DataFile};
use super::extent::{PAGE, aligned_down};
use super::hardware::PhysicalDevice;
use super::header::{FORMAT_VERSION, FirstPage, VolumeHeader};
use super::medium::{FileMedium, Medium};
use super::store::Store;
use super::tables::VolumeTables;

pub(super) const DATA_FILE: &str = "volume.data";
pub(super) const TABLES_FILE: &str = "volume.tables";

/// How much of a medium must be zero for it to count as unused. File systems keep their marks within it.
const BLANK_LENGTH: u64 = 1 << 20;

/// The two media of a volume, which nobody else has open.
pub(super) struct VolumeFiles {
    pub(super) data: Arc<dyn Medium>,
    pub(super) tables: Arc<dyn Medium>,
    pub(super) hardware: PhysicalDevice,
}

impl VolumeFiles {
    /// Opens and locks the files. A folder that should hold a volume and does not is left untouched.
    pub(super) fn open(config: &VolumeConfig) -> Result<Self, VolumeError> {
        let failed = |cause| io_error(&config.path, cause);
        let data_path = config.device.clone().unwrap_or_else(|| config.path.join(DATA_FILE));
        let tables_path = config.path.join(TABLES_FILE);
        let sign = if config.device.is_some() { &tables_path } else { &data_path };
        if !sign.try_exists().map_err(failed)? {
            may_be_empty(config, &config.path)?;
            fs::create_dir_all(&config.path).map_err(failed)?;
        }

        let data = open_locked(&data_path, config.device.is_some())?;
        let tables = open_locked(&tables_path, false)?;
        let hardware = PhysicalDevice::under(&data).map_err(failed)?;
        if tables.metadata().map_err(failed)?.len() == 0 {
            sync_names(&config.path).map_err(failed)?;
        }
        Ok(Self {
            data: Arc::new(FileMedium::direct(data).map_err(failed)?),
            tables: Arc::new(FileMedium::buffered(tables).map_err(failed)?),
            hardware,
        })
    }

    /// Opens the volume on the media, or makes one with the id `fresh`.
    pub(super) fn mount(mut self, config: &VolumeConfig, fresh: VolumeId) -> Result<Store, VolumeError> {
        let path = config.device.as_ref().unwrap_or(&config.path);
        let failed = |cause| io_error(path, cause);
        let damaged = |cause: &str| VolumeError::Damaged { path: path.clone(), cause: cause.to_owned() };
        let has_tables = self.tables.length().map_err(failed)? > 0;

        let header = match self.read_start().map_err(failed)? {
            FirstPage::Foreign => return Err(VolumeError::Foreign(path.clone())),
            FirstPage::Corrupt => return Err(damaged("its header does not match its checksum")),
            FirstPage::Newer(found) => {
                return Err(VolumeError::NewerFormat { path: path.clone(), found, known: FORMAT_VERSION });
            }
            FirstPage::Volume(header) if header.is_complete => {
                check_owner(config, path, header)?;
                if !has_tables {
                    return Err(damaged("its tables are missing"));
                }
                header
            }
            start => {
                may_be_empty(config, path)?;
                if start == FirstPage::Blank && has_tables && !config.adopt_empty {
                    return Err(damaged("it has tables and no data"));
                }
                self.format(config, fresh).map_err(failed)?
            }
        };

        // A killed process can leave its last commit in the page cache. What that freed is about to be reused.
        self.tables.sync().map_err(failed)?;
        let tables = VolumeTables::on(self.tables.clone());
        let owner = tables.volume().map_err(|cause| {
            if is_damage(&cause) {
                damaged(&format!("its tables do not verify ({cause}); run `cadmus salvage` to make new ones"))
            } else {
                failed(cause)
            }
        })?;
        if owner != Some(header.id) {
            return Err(damaged("its tables are those of another volume"));
        }
        if header.version < FORMAT_VERSION {
            tables.upgrade().map_err(failed)?;
            self.write_header(VolumeHeader { version: FORMAT_VERSION, ..header }).map_err(failed)?;
        }
        let extents = tables.extents().map_err(failed)?;
        // A node that stopped just after adopting a disk has not yet noted the new id.
        let is_adopted = config.adopt_empty && extents.is_empty();
        if let Some(expected) = config.expected.filter(|expected| *expected != header.id && !is_adopted) {
            return Err(VolumeError::WrongDisk { path: path.clone(), expected, found: header.id });
        }
        let mut allocator = Allocator::new(DATA_START);
        if !extents.into_iter().all(|extent| allocator.claim(extent)) {
            return Err(damaged("two of its pieces overlap"));
        }
        let mut page = BufferPool::default().take(PAGE as usize);
        self.hardware.file_system.try_out(PAGE, || self.data.read(0, &mut page)).map_err(failed)?;
        let data = DataFile::new(self.data, allocator, config).map_err(failed)?;
        Ok(Store::new(header, self.hardware, data, tables))
    }

    pub(super) fn read_start(&self) -> io::Result<FirstPage> {
        let length = self.data.length()?;
        if (1..PAGE).contains(&length) {
            return Ok(FirstPage::Foreign);
        }
        let mut start = BufferPool::default().take(aligned_down(length.min(BLANK_LENGTH)) as usize);
        self.data.read(0, &mut start)?;
        Ok(VolumeHeader::decode(&start))
    }

    /// The header is written before and after the tables, so that an interrupted format can be told from lost tables.
    fn format(&self, config: &VolumeConfig, id: VolumeId) -> io::Result<VolumeHeader> {
        let header = VolumeHeader {
            version: FORMAT_VERSION,
            cluster: config.cluster,
            server: config.server,
            id,
            is_complete: true,
        };
        if self.data.length()? < DATA_START {
            self.data.set_length(DATA_START)?;
        }
        self.write_header(VolumeHeader { is_complete: false, ..header })?;
        self.tables.set_length(0)?;
        VolumeTables::on(self.tables.clone()).establish(id)?;
        self.write_header(header)?;
        Ok(header)
    }

    fn write_header(&self, header: VolumeHeader) -> io::Result<()> {
        let mut page = BufferPool::default().take(PAGE as usize);
        header.encode(&mut page);
        self.data.write(0, &page)?;
        self.data.sync()
    }
}

fn may_be_empty(config: &VolumeConfig, path: &Path) -> Result<(), VolumeError> {
    match config.expected {
        Some(expected) if !config.adopt_empty => {
            Err(VolumeError::MissingMount { path: path.into(), expected })
        }
        _ => Ok(()),
    }
}

pub(super) fn check_owner(
    config: &VolumeConfig,
    path: &Path,
    header: VolumeHeader,
) -> Result<(), VolumeError> {
    if header.cluster != config.cluster {
        return Err(VolumeError::OtherCluster(path.into()));
    }
    if header.server != config.server {
        return Err(VolumeError::OtherServer {
            path: path.into(),
            expected: config.server,
            found: header.server,
        });
    }
    Ok(())
}

fn open_locked(path: &Path, is_device: bool) -> Result<File, VolumeError> {
    let mut options = File::options();
    options.read(true).write(true).create(!is_device).mode(0o600);
    if is_device {
        // Linux then refuses a device that is mounted.
        options.custom_flags(rustix::fs::OFlags::EXCL.bits().cast_signed());
    }
    let file = options.open(path).map_err(|cause| io_error(path, cause))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(VolumeError::InUse(path.into())),
        Err(TryLockError::Error(cause)) => Err(io_error(path, cause)),
    }
}

/// Makes the names of new files in `folder` durable, and the folder's own.
pub(super) fn sync_names(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()?;
    match File::open(folder.join("..")) {
        // If this process cannot read the parent, it did not just create the folder there.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        parent => parent?.sync_all(),
    }
}

pub(super) fn io_error(path: &Path, cause: io::Error) -> VolumeError {
    let path = PathBuf::from(path);
    match cause.kind() {
        io::ErrorKind::ResourceBusy => VolumeError::InUse(path),
        io::ErrorKind::InvalidData => VolumeError::Damaged { path, cause: cause.to_string() },
        _ => VolumeError::Io { path, cause },
    }
}
