//! The postcard encoding, and the envelopes that one frame between two hosts carries.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Invalid, Message, NodeId};

/// Hosts compare this when they connect, and refuse any other.
pub const WIRE_VERSION: u16 = 3;

/// One message for one or many nodes of the receiving host. A frame is a `Vec<Envelope>`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Envelope {
    pub from: NodeId,
    pub to: Vec<NodeId>,
    pub message: Message,
}

pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    postcard::to_stdvec(value).expect("the protocol's types have no failing encoder")
}

/// The length of [`encode`]'s result.
pub fn encoded_len<T: Serialize + ?Sized>(value: &T) -> usize {
    postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default())
        .expect("the protocol's types have no failing encoder")
}

/// Refuses bytes after the value.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Invalid> {
    let (value, rest) =
        postcard::take_from_bytes(bytes).map_err(|error| Invalid::Encoding(error.to_string()))?;
    match rest.len() {
        0 => Ok(value),
        extra => Err(Invalid::Encoding(format!("{extra} bytes follow the value"))),
    }
}
