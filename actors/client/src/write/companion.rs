//! The key-frame companion that an import can add to a title's index object.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use cadmus_media::scan::KeyFrames;
use cadmus_protocol::index::VideoIndex;
use cadmus_protocol::{ByteSize, Error, Result};
use cadmus_runtime::Workers;

use super::ObjectWriter;
use super::source::unreadable;

/// The most that is read from the title at once.
const CHUNK: u64 = 1 << 20;

/// The title that is being imported, to read parts of it again.
pub(super) enum ImportedFile {
    Memory(Bytes),
    File(Arc<File>, Arc<Path>),
}

impl ImportedFile {
    async fn read(&self, workers: &Workers, range: Range<u64>) -> Result<Bytes> {
        match self {
            Self::Memory(data) => Ok(data.slice(range.start as usize..range.end as usize)),
            Self::File(file, name) => {
                let file = file.clone();
                let mut bytes = vec![0; (range.end - range.start) as usize];
                let read = workers.run(move || file.read_exact_at(&mut bytes, range.start).map(|()| bytes));
                read.await?.map(Bytes::from).map_err(|error| unreadable(name, error))
            }
        }
    }
}

pub(super) struct Companion {
    frames: KeyFrames,
    original: ImportedFile,
}

impl Companion {
    /// The companion of a title, or why it should have none.
    pub(super) fn new(index: &VideoIndex, original: ImportedFile) -> Result<Self, String> {
        let frames = KeyFrames::of(index).map_err(|error| match error {
            Error::NotPlayable(cause) => cause,
            other => other.to_string(),
        })?;
        if frames.companion_size().0 > index.size.0 / 4 * 3 {
            return Err("it is mostly key frames already".to_owned());
        }
        Ok(Self { frames, original })
    }

    pub(super) fn size(&self) -> ByteSize {
        self.frames.companion_size()
    }

    pub(super) async fn append_to(&self, writer: &mut ObjectWriter, workers: &Workers) -> Result<()> {
        let frames: Vec<Range<u64>> = self.frames.companion().collect();
        for frame in frames {
            for start in frame.clone().step_by(CHUNK as usize) {
                writer
                    .append(self.original.read(workers, start..frame.end.min(start + CHUNK)).await?)
                    .await?;
            }
        }
        Ok(())
    }
}
