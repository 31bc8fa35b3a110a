//! What an import derives from a file's content: its striping unit, its timing and its index object.

use std::time::Duration;

use bytes::Bytes;
use cadmus_media::Inspection;
use cadmus_protocol::index::VideoIndex;
use cadmus_protocol::{
    Arrangement, BitRate, BlockSize, ByteSize, CycleLength, Media, RateProfile, Result, StoredFile,
    StripedObject, Timetable, Timing,
};

use super::companion::{Companion, ImportedFile};
use super::targets::too_many_blocks;
use crate::stream::companion_mark;

pub(super) struct Description {
    pub(super) block_size: BlockSize,
    pub(super) warnings: Vec<String>,
    /// What follows the video index in the index object.
    pub(super) companion: Option<Companion>,
    content_type: String,
    kind: ContentKind,
}

enum ContentKind {
    Plain,
    Constant(BitRate),
    Indexed { duration: Duration, rates: RateProfile, timetable_size: ByteSize, object: Bytes },
}

impl Description {
    /// A declared `rate` replaces the index. Only then may `size` be unknown.
    pub(super) fn new(
        Inspection { content_type, index, mut warnings }: Inspection,
        size: Option<ByteSize>,
        rate: Option<BitRate>,
        cycle: CycleLength,
        arrangement: Arrangement,
    ) -> Result<Self> {
        let size = size.unwrap_or_default();
        if let Some(rate) = rate {
            let block_size = arrangement.unit_for_rate(rate, cycle);
            Timetable::constant(rate, size, block_size)?;
            return Ok(Self {
                block_size,
                warnings: Vec::new(),
                companion: None,
                content_type,
                kind: ContentKind::Constant(rate),
            });
        }
        match index.map(|index| indexed(&index, size, cycle, arrangement)) {
            Some(Ok((block_size, kind))) => {
                return Ok(Self { block_size, warnings, companion: None, content_type, kind });
            }
            Some(Err(error)) => warnings.push(format!("kept as a plain file: {error}")),
            None => {}
        }
        let block_size = BlockSize::for_plain_file(size).ok_or_else(too_many_blocks)?;
        Ok(Self { block_size, warnings, companion: None, content_type, kind: ContentKind::Plain })
    }

    /// Adds a key-frame companion that is made of `original`, or else a warning that says why not.
    pub(super) fn with_companion(mut self, original: ImportedFile) -> Result<Self> {
        let ContentKind::Indexed { timetable_size, object, .. } = &mut self.kind else {
            self.warnings.extend(
                matches!(self.kind, ContentKind::Constant(_))
                    .then(|| "no key-frame companion: it has no index".to_owned()),
            );
            return Ok(self);
        };
        let (timetable, index) = object.split_at(timetable_size.0 as usize);
        match Companion::new(&VideoIndex::decode(index)?, original) {
            Ok(companion) => {
                *object = [timetable, &companion_mark(ByteSize(index.len() as u64)), index].concat().into();
                self.companion = Some(companion);
            }
            Err(cause) => self.warnings.push(format!("no key-frame companion: {cause}")),
        }
        Ok(self)
    }

    /// The encoded timetable followed by the encoded video index, for a title that has them.
    pub(super) fn index_object(&self) -> Option<Bytes> {
        match &self.kind {
            ContentKind::Indexed { object, .. } => Some(object.clone()),
            ContentKind::Plain | ContentKind::Constant(_) => None,
        }
    }

    /// The file whose bytes are in `data` and whose index object, if it has one, is `index`.
    pub(super) fn file(
        &self,
        data: StripedObject,
        index: StripedObject,
        revision: u64,
    ) -> Result<StoredFile> {
        let media = match self.kind {
            ContentKind::Constant(rate) if data.size.0 > 0 => {
                Timetable::constant(rate, data.size, data.block_size)?;
                let rates = RateProfile { mean: rate, peak: rate };
                Some(Media { duration: rate.time_for(data.size), rates, timing: Timing::Constant(rate) })
            }
            ContentKind::Indexed { duration, rates, timetable_size, .. } => {
                Some(Media { duration, rates, timing: Timing::Indexed { index, timetable_size } })
            }
            ContentKind::Plain | ContentKind::Constant(_) => None,
        };
        Ok(StoredFile { data, content_type: self.content_type.clone(), media, revision })
    }
}

fn indexed(
    index: &VideoIndex,
    size: ByteSize,
    cycle: CycleLength,
    arrangement: Arrangement,
) -> Result<(BlockSize, ContentKind)> {
    let duration = index.duration();
    let rates = RateProfile::measure(index.runs(), size, duration);
    let block_size = arrangement.unit_for_profile(rates, cycle);
    let mut object = Timetable::from_runs(index.runs(), size, block_size)?.encode()?;
    let timetable_size = ByteSize(object.len() as u64);
    object.extend(index.encode()?);
    Ok((block_size, ContentKind::Indexed { duration, rates, timetable_size, object: object.into() }))
}
