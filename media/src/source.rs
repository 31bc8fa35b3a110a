//! The file under inspection, and what can be wrong with it.

use std::io::{self, Read, Seek, SeekFrom};

use cadmus_protocol::ByteSize;
use cadmus_protocol::index::VideoIndex;

/// The command that rewrites nearly any file as one that plays well, for warnings.
pub(crate) const REMUX_HINT: &str = "`ffmpeg -i FILE -c copy NEW.mkv`";

/// Why a file gets no index.
#[derive(Debug, thiserror::Error)]
pub(crate) enum IndexError {
    /// It could not be read.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// It breaks its format's rules, or one of our limits.
    #[error("{0}")]
    Broken(String),
}

pub(crate) type Result<T> = std::result::Result<T, IndexError>;

pub(crate) fn broken(cause: impl Into<String>) -> IndexError {
    IndexError::Broken(cause.into())
}

pub(crate) trait ReadSeek: Read + Seek {}

impl<T: Read + Seek> ReadSeek for T {}

/// A file read through one window, with the warnings and the sample count of its inspection.
pub(crate) struct Source<'a> {
    file: &'a mut dyn ReadSeek,
    size: u64,
    window: Vec<u8>,
    window_start: u64,
    samples_left: u64,
    pub(crate) warnings: Vec<String>,
}

impl<'a> Source<'a> {
    const WINDOW: u64 = 64 << 10;
    /// The largest table or header that is read whole.
    const MAX_LOADED: ByteSize = ByteSize(256 << 20);

    pub(crate) fn new(file: &'a mut dyn ReadSeek) -> io::Result<Self> {
        let size = file.seek(SeekFrom::End(0))?;
        let samples_left = size.min(VideoIndex::MAX_SAMPLES as u64);
        Ok(Self { file, size, window: Vec::new(), window_start: 0, samples_left, warnings: Vec::new() })
    }

    /// A stand-in for a live stream, whose size is unknown and whose bytes cannot be read back. It allows `samples`.
    pub(crate) fn unending(nothing: &'a mut io::Empty, samples: usize) -> Self {
        Self {
            file: nothing,
            size: u64::MAX,
            window: Default::default(),
            window_start: 0,
            samples_left: samples as u64,
            warnings: Default::default(),
        }
    }

    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    /// The `length` bytes at `offset`, or fewer at the end of the file.
    pub(crate) fn peek(&mut self, offset: u64, length: usize) -> io::Result<&[u8]> {
        let left = self.size.saturating_sub(offset);
        let length = left.min(length as u64);
        if length == 0 {
            return Ok(&[]);
        }
        if offset < self.window_start || offset + length > self.window_start + self.window.len() as u64 {
            self.window.resize(left.min(length + Self::WINDOW) as usize, 0);
            self.window_start = offset;
            self.file.seek(SeekFrom::Start(offset))?;
            self.file.read_exact(&mut self.window)?;
        }
        Ok(&self.window[(offset - self.window_start) as usize..][..length as usize])
    }

    /// A copy of the `length` bytes at `offset`, which hold `what`.
    pub(crate) fn load(&mut self, offset: u64, length: u64, what: &str) -> Result<Vec<u8>> {
        if length > self.size.saturating_sub(offset) {
            return Err(broken(format!("the file ends inside {what}")));
        }
        if length > Self::MAX_LOADED.0 {
            return Err(broken(format!("{what} is larger than {}", Self::MAX_LOADED)));
        }
        if length <= Self::WINDOW {
            return Ok(self.peek(offset, length as usize)?.to_vec());
        }
        let mut bytes = vec![0; length as usize];
        self.file.seek(SeekFrom::Start(offset))?;
        self.file.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    /// Counts `count` more samples against the limit. A file may have no more samples than bytes, which keeps memory in
    /// proportion to the input whatever its tables claim.
    pub(crate) fn claim_samples(&mut self, count: u64) -> Result<()> {
        let most = self.size.min(VideoIndex::MAX_SAMPLES as u64);
        let left = self.samples_left.checked_sub(count);
        self.samples_left = left.ok_or_else(|| broken(format!("it claims more than {most} samples")))?;
        Ok(())
    }

    /// Notes something that the user should know, once.
    pub(crate) fn warn(&mut self, warning: impl Into<String>) {
        let warning = warning.into();
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }
}
