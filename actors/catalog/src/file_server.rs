//! The file server: places objects, publishes them, and takes repair's and operators' changes to the catalog.

use cadmus_protocol::messages::files::{Abandon, CreateFile, Draft, KeepDraft, OpenForWriting, Publish};
use cadmus_protocol::messages::recording::Extend;
use cadmus_protocol::messages::repair::{
    Adopt, BeginCheckpoint, BeginMove, Discard, Drain, FindOwner, FindStrays, Forget, GetEdits, HoldFile,
    ListRecords, ListRevoked, MarkMissing, MarkRefilled, MarkSettled, Restripe, Revoke,
};
use cadmus_protocol::{BlockNo, BlockSize, ByteSize, Copies, Entry, Error, Layout, Result, StoredFile};

use crate::link::{Link, frontend};
use crate::names::{CheckForgettable, GetCandidates};
use crate::placement;
use crate::state::{Command, Placement, Purpose};

/// The longest media type, by RFC 6838, with room for parameters.
const MAX_CONTENT_TYPE: usize = 512;

frontend! {
    CreateFile: |create, link| create_file(&link, create),
    OpenForWriting: |Self { draft, path }, link| link.submit(Command::OpenForWriting { draft, path }),
    KeepDraft: |keep, link| link.ask(keep),
    Publish: |request, link| publish(&link, request),
    Extend: |request, link| extend(&link, request),
    Abandon: |Self { draft }, link| link.submit(Command::Abandon(vec![draft])),

    ListRecords: |list, link| link.ask(list),
    FindOwner: |find, link| link.ask(find),
    FindStrays: |find, link| link.ask(find),
    GetEdits: |get, link| link.ask(get),
    MarkMissing: |mark, link| link.submit(Command::MarkMissing(mark)),
    MarkRefilled: |mark, link| link.submit(Command::MarkRefilled(mark)),
    MarkSettled: |Self { draft }, link| link.submit(Command::Settle(draft)),
    HoldFile: |Self { draft, object }, link| link.submit(Command::Hold { draft, object }),
    BeginMove: |begin, link| begin_move(&link, begin),
    BeginCheckpoint: |begin, link| begin_checkpoint(&link, begin),
    Adopt: |request, link| adopt(&link, request),
    Discard: |request, link| discard(&link, request),

    Drain: |drain, link| link.submit(Command::Drain(drain)),
    Forget: |request, link| forget(&link, request),
    Restripe: |Self { path }, link| link.submit(Command::Restripe(path)),
    Revoke: |Self { serial }, link| link.submit(Command::Revoke(serial)),
    ListRevoked: |list, link| link.ask(list),
}

async fn place(link: &Link, size: ByteSize, copies: Option<Copies>) -> Result<Placement> {
    let candidates = link.ask(GetCandidates).await?;
    placement::place(&candidates, size, copies)
}

async fn create_file(link: &Link, create: CreateFile) -> Result<Draft> {
    let CreateFile { draft, path, replace, size, block_size, copies, striping } = create;
    let size = size.unwrap_or_default();
    if block_size.count(size) > BlockNo::LIMIT {
        let most = BlockNo::LIMIT;
        let unit = block_size.size();
        return Err(Error::Invalid(format!(
            "{path} is too large: a file has at most {most} blocks, here of {unit}"
        )));
    }
    let placement = place(link, size, copies).await?.striped(striping);
    link.submit(Command::Create { draft, purpose: Purpose::File { path, replace }, block_size, placement })
        .await
}

async fn begin_move(link: &Link, BeginMove { draft, object, generation }: BeginMove) -> Result<Draft> {
    let owner = link.ask(FindOwner { object }).await?.and_then(|record| record.file);
    let data = owner.ok_or_else(|| Error::Invalid(format!("no file has {object} any more")))?.stored.data;
    let no_room = || Error::Unavailable("too few disks are up to hold two copies".to_owned());
    let placement = match place(link, data.size, Some(data.layout.copies())).await {
        Ok(placement) if placement.missing.is_empty() => placement.striped(data.layout.striping()),
        Ok(_) | Err(Error::Invalid(_)) => return Err(no_room()),
        Err(error) => return Err(error),
    };
    let purpose = Purpose::Move { object, generation };
    link.submit(Command::Create { draft, purpose, block_size: data.block_size, placement }).await
}

async fn begin_checkpoint(link: &Link, BeginCheckpoint { draft, size }: BeginCheckpoint) -> Result<Draft> {
    let placement = place(link, size, None).await?;
    link.submit(Command::Create {
        draft,
        purpose: Purpose::Checkpoint,
        block_size: BlockSize::INDEX,
        placement,
    })
    .await
}

async fn publish(link: &Link, Publish { draft, file }: Publish) -> Result<Entry> {
    check_size(&file)?;
    link.submit(Command::Publish { draft, file: Box::new(file) }).await
}

async fn extend(link: &Link, Extend { draft, file }: Extend) -> Result<()> {
    check_size(&file)?;
    link.submit(Command::Extend { draft, file: Box::new(file) }).await
}

async fn adopt(link: &Link, adopt: Adopt) -> Result<()> {
    check_size(&adopt.file)?;
    link.submit(Command::Adopt(Box::new(adopt))).await
}

async fn discard(link: &Link, discard: Discard) -> Result<()> {
    check_servers(discard.servers.len())?;
    link.submit(Command::Discard(discard)).await
}

async fn forget(link: &Link, Forget { request, node }: Forget) -> Result<()> {
    link.ask(CheckForgettable(node)).await?;
    link.submit(Command::Forget { request, node }).await
}

/// Keeps a log entry small. What a command means is checked when it is applied.
fn check_size(file: &StoredFile) -> Result<()> {
    if file.content_type.len() > MAX_CONTENT_TYPE {
        return Err(Error::Invalid(format!("a content type has at most {MAX_CONTENT_TYPE} bytes")));
    }
    file.objects().try_for_each(|object| check_servers(object.missing.len()))
}

fn check_servers(count: usize) -> Result<()> {
    if count > Layout::MAX_GROUP {
        return Err(Error::Invalid(format!("an object lies on at most {} servers", Layout::MAX_GROUP)));
    }
    Ok(())
}
