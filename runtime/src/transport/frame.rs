//! The bytes of a request and of its reply, each of which fills one direction of a QUIC stream.
//!
//! ```text
//! request = tag: u16, actor: u64, frame
//! reply   = frame
//! frame   = encoded length: u32, payload length: u32, encoded value, payload
//! ```
//!
//! Numbers are little-endian. A reply's value is a `Result` of the message's reply and the protocol's error.

use std::{io, mem};

use bytes::{BufMut, Bytes, BytesMut};
use cadmus_protocol::{ActorId, BlockSize, Error, Message, Result, Role, Tag, codec};
use tokio::io::{AsyncRead, AsyncReadExt};

/// The most bytes in the encoded part of a client's frame.
const CLIENT_ENCODED: usize = 1 << 20;

/// An encoded value and the payload that travels beside it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Frame {
    encoded: Bytes,
    payload: Bytes,
}

/// The lengths that a frame claims, which are within its sender's limits.
#[derive(Clone, Copy, Debug)]
pub(super) struct Lengths {
    pub(super) encoded: usize,
    pub(super) payload: usize,
}

#[derive(Debug)]
pub(super) enum ReadError {
    /// The sender broke the format.
    Malformed(Error),
    /// The stream was reset or its connection lost.
    Broken(io::Error),
}

impl From<io::Error> for ReadError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Malformed(Error::Malformed("a frame is cut short".into())),
            _ => Self::Broken(error),
        }
    }
}

impl Frame {
    /// The length of the message, without its payload.
    pub(super) fn encoded_len(&self) -> usize {
        self.encoded.len()
    }

    pub(crate) fn request<M: Message>(mut message: M) -> Result<Self> {
        let payload = message.payload().map(mem::take).unwrap_or_default();
        Ok(Self { encoded: codec::encode(&message)?.into(), payload })
    }

    pub(crate) fn reply<M: Message>(mut reply: Result<M::Reply>) -> Self {
        let payload = reply.as_mut().ok().and_then(M::reply_payload).map(mem::take).unwrap_or_default();
        match codec::encode(&reply) {
            Ok(encoded) => Self { encoded: encoded.into(), payload },
            Err(error) => Self::failure(error),
        }
    }

    /// A reply to any message: an error is encoded alike whatever the type of success.
    pub(super) fn failure(error: Error) -> Self {
        Self {
            encoded: codec::encode(&Err::<(), _>(error)).unwrap_or_default().into(),
            payload: Bytes::new(),
        }
    }

    pub(crate) fn into_request<M: Message>(self) -> Result<M> {
        let mut message: M = codec::decode(&self.encoded)?;
        attach(message.payload(), self.payload)?;
        Ok(message)
    }

    /// The outer error is the frame's, and the inner one the receiver's.
    pub(crate) fn into_reply<M: Message>(self) -> Result<Result<M::Reply>> {
        let mut reply: Result<M::Reply> = codec::decode(&self.encoded)?;
        attach(reply.as_mut().ok().and_then(M::reply_payload), self.payload)?;
        Ok(reply)
    }

    /// Refuses what the receiver would close the connection for.
    pub(super) fn check(&self, sender: Role) -> Result<()> {
        Lengths::new(self.encoded.len(), self.payload.len(), sender).map(drop).map_err(Error::Invalid)
    }

    /// The chunks to write, which share the frame's bytes. Only a request has a target.
    pub(super) fn into_chunks(self, target: Option<(Tag, ActorId)>) -> [Bytes; 3] {
        let mut head = BytesMut::with_capacity(18);
        if let Some((tag, actor)) = target {
            head.put_u16_le(tag.0);
            head.put_u64_le(actor.0);
        }
        head.put_u32_le(self.encoded.len() as u32);
        head.put_u32_le(self.payload.len() as u32);
        [head.freeze(), self.encoded, self.payload]
    }

    /// Reads what follows the lengths, which must be all that is left of the stream.
    pub(super) async fn read(
        input: &mut (impl AsyncRead + Unpin),
        lengths: Lengths,
    ) -> Result<Self, ReadError> {
        let encoded = read_bytes(input, lengths.encoded).await?;
        let payload = read_bytes(input, lengths.payload).await?;
        if input.read(&mut [0]).await? != 0 {
            return Err(ReadError::Malformed(Error::Malformed("bytes follow a frame".into())));
        }
        Ok(Self { encoded, payload })
    }
}

impl Lengths {
    fn new(encoded: usize, payload: usize, sender: Role) -> Result<Self, String> {
        let most_encoded = if sender == Role::Node { codec::MAX_ENCODED } else { CLIENT_ENCODED };
        let most_payload = BlockSize::MAX.get() as usize;
        if encoded > most_encoded {
            Err(format!("a message of {encoded} bytes passes the limit of {most_encoded}"))
        } else if payload > most_payload {
            Err(format!("a payload of {payload} bytes passes the limit of {most_payload}"))
        } else {
            Ok(Self { encoded, payload })
        }
    }

    pub(super) async fn read(input: &mut (impl AsyncRead + Unpin), sender: Role) -> Result<Self, ReadError> {
        let encoded = input.read_u32_le().await?;
        let payload = input.read_u32_le().await?;
        Self::new(encoded as usize, payload as usize, sender)
            .map_err(|reason| ReadError::Malformed(Error::Malformed(reason)))
    }
}

pub(super) async fn read_target(input: &mut (impl AsyncRead + Unpin)) -> Result<(Tag, ActorId), ReadError> {
    Ok((Tag(input.read_u16_le().await?), ActorId(input.read_u64_le().await?)))
}

async fn read_bytes(input: &mut (impl AsyncRead + Unpin), length: usize) -> io::Result<Bytes> {
    let mut bytes = BytesMut::with_capacity(length).limit(length);
    while bytes.has_remaining_mut() {
        if input.read_buf(&mut bytes).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(bytes.into_inner().freeze())
}

fn attach(place: Option<&mut Bytes>, payload: Bytes) -> Result<()> {
    match place {
        Some(place) => *place = payload,
        None if payload.is_empty() => {}
        None => return Err(Error::Malformed("a payload came with a value that takes none".into())),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::messages::names::GetClusterVersion;
    use cadmus_protocol::messages::stream::Deliver;
    use cadmus_protocol::{Block, BlockNo, Checksum, ClusterVersion, StreamId};
    use futures_util::FutureExt;

    use super::*;

    /// Worked out from the module's grammar and bincode's specification.
    const GOLDEN: &[u8] = &[
        0xd0, 0x02, // tag 720
        9, 0, 0, 0, 0, 0, 0, 0, // actor
        11, 0, 0, 0, 3, 0, 0, 0, // lengths
        9, 0, 251, 0x2c, 0x01, 252, 0xef, 0xbe, 0xad, 0xde,
        1, // stream, attempt, block 300, checksum, backup
        b'a', b'b', b'c',
    ];

    fn encode(actor: ActorId, message: Deliver) -> Vec<u8> {
        Frame::request(message).unwrap().into_chunks(Some((Deliver::TAG, actor))).concat()
    }

    fn decode(mut bytes: &[u8]) -> Result<(ActorId, Deliver), ReadError> {
        let reading = async {
            let (_, actor) = read_target(&mut bytes).await?;
            let lengths = Lengths::read(&mut bytes, Role::Viewer).await?;
            let frame = Frame::read(&mut bytes, lengths).await?;
            Ok((actor, frame.into_request().map_err(ReadError::Malformed)?))
        };
        reading.now_or_never().unwrap()
    }

    #[test]
    fn a_block_has_the_documented_bytes() {
        let block = Block { number: BlockNo(300), checksum: Checksum(0xdead_beef), data: "abc".into() };
        let message =
            Deliver { stream: StreamId(9), attempt: Default::default(), block: block.clone(), backup: true };
        assert_eq!(encode(ActorId(9), message), GOLDEN);
        assert_eq!(decode(GOLDEN).unwrap().1.block, block);
    }

    #[test]
    fn a_reply_and_a_refusal_have_the_documented_bytes() {
        let reply = Frame::reply::<GetClusterVersion>(Ok(ClusterVersion(2))).into_chunks(None).concat();
        assert_eq!(reply, [2, 0, 0, 0, 0, 0, 0, 0, 0, 2]);
        // After the lengths come `Err`, the seventh kind of error, and its text.
        let refusal = Frame::failure(Error::invalid("no")).into_chunks(None).concat();
        assert_eq!(refusal, [5, 0, 0, 0, 0, 0, 0, 0, 1, 6, 2, b'n', b'o']);
    }

    #[test]
    fn a_payload_is_written_from_where_it_lies() {
        let block = Block::new(BlockNo(0), vec![1; 4096].into());
        let place = block.data.as_ptr();
        let frame = Frame::request(Deliver {
            stream: StreamId(9),
            attempt: Default::default(),
            block,
            backup: false,
        })
        .unwrap();
        assert_eq!(frame.into_chunks(None)[2].as_ptr(), place);
    }

    #[test]
    fn a_frame_cut_anywhere_is_malformed() {
        for length in 0..GOLDEN.len() {
            assert!(matches!(decode(&GOLDEN[..length]), Err(ReadError::Malformed(_))), "{length} bytes");
        }
    }

    #[test]
    fn a_mutated_frame_is_malformed_or_decodes_to_a_whole_message() {
        cadmus_fuzz::bytes(20_000, &[GOLDEN], |bytes| match decode(bytes) {
            Ok((actor, message)) => {
                assert!(bytes.ends_with(&message.block.data));
                assert_eq!(decode(&encode(actor, message.clone())).unwrap().1.block, message.block);
                true
            }
            Err(ReadError::Malformed(_)) => false,
            Err(ReadError::Broken(error)) => panic!("{error}"),
        });
    }
}
