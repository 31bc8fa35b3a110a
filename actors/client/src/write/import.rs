//! Importing a file: its bytes, its index, and then its name.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Cursor};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use cadmus_media::inspect;
use cadmus_protocol::messages::files::{CreateFile, Draft, PieceLabel};
use cadmus_protocol::{
    Arrangement, BitRate, ByteSize, Copies, Entry, Error, Health, ObjectPath, Result, StoredFile,
    StripedObject, Timing, codec,
};
use futures_util::future::{OptionFuture, join};
use tokio::io::AsyncRead;

use super::ObjectWriter;
use super::companion::ImportedFile;
use super::description::Description;
use super::draft::DraftLease;
use super::source::{FileSource, MemorySource, read_up_to, unreadable};
use super::spool::{SPOOL_PREFIX, SpoolError};
use crate::Client;
use crate::unit::{self, Progress};

/// How much of a stream with a declared rate is looked at to tell its media type.
const HEAD: usize = 64 << 10;

/// How to import a file.
#[derive(Clone, Default)]
pub struct PutOptions {
    /// Declares the bytes a constant-rate stream, whatever they are.
    pub rate: Option<BitRate>,
    /// How many copies, or nothing for two where there are two failure domains.
    pub copies: Option<Copies>,
    /// How it is cut into blocks and laid out.
    pub arrangement: Arrangement,
    /// Whether a file that has the name is replaced, which happens only once the new one is whole.
    pub replace: bool,
    /// Whether a copy of the key frames is kept with the index, so that a scan shows more of them for its reads.
    pub key_frames: bool,
    /// Told how much has been sent.
    pub progress: Option<Progress>,
    /// Where [`Client::put_reader`] keeps its input, in place of the system's temporary folder.
    pub spool_dir: Option<PathBuf>,
    #[doc(hidden)]
    pub _may_grow: (),
}

impl PutOptions {
    /// How the names of the temporary files in [`spool_dir`](Self::spool_dir) begin.
    pub const SPOOL_PREFIX: &str = SPOOL_PREFIX;
}

/// A file that has been imported.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Imported {
    /// Its entry in the catalog.
    pub entry: Entry,
    /// What the user should know, such as why a broken video is kept as a plain file.
    pub warnings: Vec<String>,
}

impl Client {
    /// Imports a local file, making the directories above `path`.
    ///
    /// The name appears only when the file is whole. If the import fails or is dropped, nothing is left.
    pub async fn put_file(&self, local: &Path, path: &ObjectPath, options: PutOptions) -> Result<Imported> {
        let name = local.to_owned();
        let opened = self.workers().run(move || {
            let file = File::open(name)?;
            match file.metadata()? {
                folder if folder.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
                metadata => Ok((metadata.is_file(), file)),
            }
        });
        let (is_regular, file) = opened.await?.map_err(|error| unreadable(local, error))?;
        if !is_regular {
            return self.put_reader(tokio::fs::File::from_std(file), path, options).await;
        }
        self.check_name(path, options.replace).await?;
        self.put_regular_file(local, path, options).await
    }

    /// Imports all that `source` gives, as [`put_file`](Self::put_file) does.
    ///
    /// The striping unit depends on the whole title, so unless a rate is declared the bytes first go to a
    /// temporary file.
    pub async fn put_reader(
        &self,
        mut source: impl AsyncRead + Unpin,
        path: &ObjectPath,
        options: PutOptions,
    ) -> Result<Imported> {
        self.check_name(path, options.replace).await?;
        if options.rate.is_none() {
            let folder = options.spool_dir.clone().unwrap_or_else(std::env::temp_dir);
            let spooled = self.spool(source, &folder).await.map_err(SpoolError::into_error)?;
            return self.put_regular_file(&spooled, path, options).await;
        }
        let mut chunk = read_up_to(&mut source, HEAD).await?;
        let description = self.describe(chunk.clone(), None, &options).await?;
        let unit = description.block_size.get() as usize;
        let (upload, mut writer) = Upload::begin(self, path, None, description, &options).await?;
        let mut sent = 0;
        while !chunk.is_empty() {
            sent += chunk.len();
            writer.append(chunk).await?;
            options.progress.iter().for_each(|progress| progress(ByteSize(sent as u64)));
            chunk = read_up_to(&mut source, unit - sent % unit).await?;
        }
        upload.finish(writer).await
    }

    /// Imports bytes that are in memory, as [`put_file`](Self::put_file) does.
    pub async fn put_bytes(&self, data: Bytes, path: &ObjectPath, options: PutOptions) -> Result<Imported> {
        let size = Some(ByteSize(data.len() as u64));
        let mut description = self.describe(data.clone(), size, &options).await?;
        if options.key_frames {
            let original = ImportedFile::Memory(data.clone());
            description = self.workers().run(move || description.with_companion(original)).await??;
        }
        let source = MemorySource { data, chunk: description.block_size.get() as usize };
        let (upload, writer) = Upload::begin(self, path, size, description, &options).await?;
        upload.finish(unit::join(self.runtime(), source, writer, options.progress).await?).await
    }

    async fn put_regular_file(
        &self,
        local: &Path,
        path: &ObjectPath,
        options: PutOptions,
    ) -> Result<Imported> {
        let PutOptions { rate, arrangement, .. } = options;
        let name = local.to_owned();
        let cycle = self.map().cycle;
        let described = self.workers().run(move || {
            let mut file = File::open(&name)?;
            let size = ByteSize(file.metadata()?.len());
            let inspection = inspect(&mut file, rate.is_none().then_some(&name))?;
            Ok((Description::new(inspection, Some(size), rate, cycle, arrangement), file, size))
        });
        let (description, file, size) = described.await?.map_err(|error| unreadable(local, error))?;
        let mut description = description?;
        if options.key_frames {
            let again = file.try_clone().map_err(|error| unreadable(local, error))?;
            let original = ImportedFile::File(Arc::new(again), local.into());
            description = self.workers().run(move || description.with_companion(original)).await??;
        }
        let source = FileSource::new(self.workers(), file, local, size, description.block_size);
        let (upload, writer) = Upload::begin(self, path, Some(size), description, &options).await?;
        upload.finish(unit::join(self.runtime(), source, writer, options.progress).await?).await
    }

    async fn describe(
        &self,
        head: Bytes,
        size: Option<ByteSize>,
        options: &PutOptions,
    ) -> Result<Description> {
        let PutOptions { rate, arrangement, .. } = options.clone();
        let cycle = self.map().cycle;
        let described = self.workers().run(move || {
            let inspection =
                inspect(&mut Cursor::new(head), None).map_err(|error| Error::Io(error.to_string()))?;
            Description::new(inspection, size, rate, cycle, arrangement)
        });
        described.await?
    }

    /// Fails early if the path exists, so that a long input is not read in vain. The file server checks again.
    async fn check_name(&self, path: &ObjectPath, replace: bool) -> Result<()> {
        match self.stat(path).await {
            Ok(Entry { file: None, .. }) => Err(Error::IsADirectory(path.clone())),
            Ok(_) if !replace => Err(Error::AlreadyExists(path.clone())),
            Ok(_) | Err(Error::NotFound(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }
}

/// An import whose bytes are being written.
struct Upload {
    client: Client,
    lease: DraftLease,
    path: ObjectPath,
    description: Description,
    index: StripedObject,
}

impl Upload {
    async fn begin(
        client: &Client,
        path: &ObjectPath,
        size: Option<ByteSize>,
        mut description: Description,
        options: &PutOptions,
    ) -> Result<(Self, ObjectWriter)> {
        let lease = DraftLease::new(client);
        let create = CreateFile {
            draft: lease.id,
            path: path.clone(),
            replace: options.replace,
            size,
            block_size: description.block_size,
            copies: options.copies,
            striping: options.arrangement.striping,
        };
        let Draft { data, index } = client.ask_catalog(create).await?;
        let wanted = options.arrangement.striping;
        let given = data.layout.striping();
        if given != wanted {
            description
                .warnings
                .push(format!("laid out as {given}, since {wanted} does not suit its group of disks"));
        }
        let writer =
            ObjectWriter::create(client, StripedObject { size: size.unwrap_or_default(), ..data }).await?;
        Ok((Self { client: client.clone(), lease, path: path.clone(), description, index }, writer))
    }

    async fn finish(self, mut writer: ObjectWriter) -> Result<Imported> {
        let Self { client, lease, path, description, index } = self;
        let data = writer.drain().await?;
        let mut index_writer = None;
        let mut index = index;
        if let Some(bytes) = description.index_object() {
            index.size = ByteSize(bytes.len() as u64);
            if let Some(companion) = &description.companion {
                // A scan reads no more blocks than normal play, so smaller ones would show fewer frames.
                (index.size, index.block_size) = (index.size + companion.size(), data.block_size);
            }
            let writer = index_writer.insert(ObjectWriter::create(&client, index).await?);
            writer.append(bytes).await?;
            if let Some(companion) = &description.companion {
                companion.append_to(writer, client.workers()).await?;
            }
            index = writer.drain().await?;
        }
        let mut file = description.file(data, index, client.runtime().random())?;
        let label = piece_label(&path, &file)?;
        let finish_index = OptionFuture::from(index_writer.map(|writer| writer.finish(Some(label.clone()))));
        let (data, index) = join(writer.finish(Some(label.clone())), finish_index).await;
        file.data = data?;
        if let (Some(synced), Some(Timing::Indexed { index, .. })) =
            (index.transpose()?, file.media.as_mut().map(|media| &mut media.timing))
        {
            *index = synced;
        }
        let mut warnings = description.warnings;
        warnings.extend(degraded_warning(&file));
        Ok(Imported { entry: lease.publish(file).await?, warnings })
    }
}

/// A warning for the user if some servers lack their piece of `file`.
pub(crate) fn degraded_warning(file: &StoredFile) -> Option<String> {
    (file.health(|_| true) != Health::Ok).then(|| {
        let missing: BTreeSet<_> = file.objects().flat_map(|object| &object.missing).collect();
        let names: Vec<String> = missing.iter().map(ToString::to_string).collect();
        format!("stored without {}, so it is degraded until it is repaired", names.join(" and "))
    })
}

/// The label that is stored with each piece of `file`, from which recovery can rebuild its catalog entry.
pub fn piece_label(path: &ObjectPath, file: &StoredFile) -> Result<Vec<u8>> {
    codec::encode(&PieceLabel { path: path.clone(), file: file.clone() })
}
