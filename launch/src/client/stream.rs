//! Reading the block stream.

use std::io::{self, BufReader, Read};

use spchain_proto::wire;
use spchain_runtime::api::StreamEvent;

use super::{ClientError, Result};

/// The ids of the fullest block take 1.1 MB.
const FRAME_BYTES: usize = 4 << 20;

/// Ends after [`StreamEvent::End`] or an error, and never otherwise.
pub(crate) struct BlockStream {
    url: String,
    reader: Option<BufReader<ureq::BodyReader<'static>>>,
}

impl BlockStream {
    pub(super) fn new(url: String, body: ureq::Body) -> Self {
        Self { url, reader: Some(BufReader::new(body.into_reader())) }
    }
}

impl Iterator for BlockStream {
    type Item = Result<StreamEvent>;

    fn next(&mut self) -> Option<Self::Item> {
        let url = || self.url.clone();
        let event = read_frame(self.reader.as_mut()?)
            .map_err(|cause| ClientError::Unreachable { url: url(), cause: cause.to_string() })
            .and_then(|frame| {
                wire::decode(&frame)
                    .map_err(|cause| ClientError::Garbled { url: url(), cause: cause.to_string() })
            });
        if matches!(event, Err(_) | Ok(StreamEvent::End { .. })) {
            self.reader = None;
        }
        Some(event)
    }
}

fn read_frame(reader: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    reader.read_exact(&mut length)?;
    let length = u32::from_be_bytes(length) as usize;
    if length > FRAME_BYTES {
        return Err(io::Error::other(format!("a frame of {length} bytes is over the limit")));
    }
    let mut frame = vec![0; length];
    reader.read_exact(&mut frame)?;
    Ok(frame)
}
