//! Frames on a stream: a length of four bytes, big-endian, then that many bytes.

use bytes::Bytes;

pub(super) const HEADER_BYTES: usize = 4;

/// Smaller frames are copied together into one write; larger ones are handed to QUIC as they are.
const COALESCE_BELOW_BYTES: usize = 8 << 10;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a frame of {length} bytes is over the limit of {limit}")]
pub struct FrameTooLarge {
    pub length: usize,
    pub limit: usize,
}

/// The chunks to write for `frames`, each of which is within its lane's limit.
pub(super) fn encode(frames: Vec<Bytes>) -> Vec<Bytes> {
    let mut chunks = Vec::new();
    let mut joined = Vec::new();
    for frame in frames {
        joined.extend_from_slice(&(frame.len() as u32).to_be_bytes());
        if frame.len() < COALESCE_BELOW_BYTES {
            joined.extend_from_slice(&frame);
        } else {
            chunks.extend([std::mem::take(&mut joined).into(), frame]);
        }
    }
    if !joined.is_empty() {
        chunks.push(joined.into());
    }
    chunks
}

/// Cuts a stream into frames. It holds at most twice the bytes that have arrived, whatever length was announced.
pub struct FrameDecoder {
    limit: usize,
    header: [u8; HEADER_BYTES],
    header_filled: usize,
    body: Vec<u8>,
}

impl FrameDecoder {
    pub fn new(limit: usize) -> Self {
        FrameDecoder { limit, header: [0; HEADER_BYTES], header_filled: 0, body: Vec::new() }
    }

    /// Consumes `input` up to the end of the next frame. `None` means that all of it was consumed and more is needed.
    /// An error is final.
    pub fn decode(&mut self, input: &mut &[u8]) -> Result<Option<Bytes>, FrameTooLarge> {
        let part = take(input, HEADER_BYTES - self.header_filled);
        self.header[self.header_filled..][..part.len()].copy_from_slice(part);
        self.header_filled += part.len();
        if self.header_filled < HEADER_BYTES {
            return Ok(None);
        }
        let length = u32::from_be_bytes(self.header) as usize;
        if length > self.limit {
            return Err(FrameTooLarge { length, limit: self.limit });
        }
        let part = take(input, length - self.body.len());
        let filled = self.body.len() + part.len();
        if filled > self.body.capacity() {
            self.body.reserve_exact((2 * filled).min(length) - self.body.len());
        }
        self.body.extend_from_slice(part);
        if filled < length {
            return Ok(None);
        }
        self.header_filled = 0;
        Ok(Some(std::mem::take(&mut self.body).into()))
    }

    /// The memory held for the frame that is still arriving.
    pub fn allocated_bytes(&self) -> usize {
        self.body.capacity()
    }
}

fn take<'a>(input: &mut &'a [u8], at_most: usize) -> &'a [u8] {
    let (taken, rest) = input.split_at(at_most.min(input.len()));
    *input = rest;
    taken
}
