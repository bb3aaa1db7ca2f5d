//! Fixed-size byte strings and amounts: compact on the wire, text in JSON.

use std::fmt;

use serde::de::{Error, Visitor};

/// Declares a byte string that is hex in text formats and length-prefixed bytes in postcard.
macro_rules! byte_string {
    ($(#[$doc:meta])* $name:ident, $length:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub [u8; $length]);

        impl $name {
            #[allow(dead_code)] // Unused for the private types.
            pub const ZERO: Self = Self([0; $length]);
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                // Every id in a log or a stream passes here, and `hex::encode` goes char by char.
                let mut digits = [0; 2 * $length];
                hex::encode_to_slice(self.0, &mut digits).map_err(|_| std::fmt::Error)?;
                formatter.write_str(std::str::from_utf8(&digits).map_err(|_| std::fmt::Error)?)
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(formatter, "{}…", hex::encode(&self.0[..6]))
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                crate::bytes::parse_hex(text).map(Self)
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                if serializer.is_human_readable() {
                    serializer.collect_str(self)
                } else {
                    serializer.serialize_bytes(&self.0)
                }
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
                if source.is_human_readable() {
                    source.deserialize_str(crate::bytes::Fixed).map(Self)
                } else {
                    source.deserialize_bytes(crate::bytes::Fixed).map(Self)
                }
            }
        }
    };
}
pub(crate) use byte_string;

pub(crate) fn parse_hex<const N: usize>(text: &str) -> Result<[u8; N], String> {
    let mut bytes = [0; N];
    hex::decode_to_slice(text.strip_prefix("0x").unwrap_or(text), &mut bytes)
        .map_err(|error| format!("expected {} hex digits: {error}", 2 * N))?;
    Ok(bytes)
}

pub(crate) struct Fixed<const N: usize>;

impl<const N: usize> Visitor<'_> for Fixed<N> {
    type Value = [u8; N];

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{N} bytes")
    }

    fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<[u8; N], E> {
        bytes.try_into().map_err(|_| E::invalid_length(bytes.len(), &self))
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<[u8; N], E> {
        parse_hex(text).map_err(E::custom)
    }
}

/// For `#[serde(with)]`: a `u128` that is a decimal string in text formats.
pub mod amount {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(amount: &u128, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(amount)
        } else {
            serializer.serialize_u128(*amount)
        }
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(source: D) -> Result<u128, D::Error> {
        if source.is_human_readable() {
            let text = String::deserialize(source)?;
            text.parse().map_err(|error| D::Error::custom(format!("not an amount: {error}")))
        } else {
            u128::deserialize(source)
        }
    }
}

/// For `#[serde(with)]`: bytes of any length that are hex in text formats.
pub(crate) mod blob {
    use bytes::Bytes;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.serialize_str(&hex::encode(bytes))
        } else {
            serializer.serialize_bytes(bytes)
        }
    }

    pub fn deserialize<'de, D: Deserializer<'de>, T: From<Vec<u8>>>(
        source: D,
    ) -> Result<T, D::Error> {
        if source.is_human_readable() {
            hex::deserialize::<D, Vec<u8>>(source).map(T::from)
        } else {
            Bytes::deserialize(source).map(|bytes| T::from(bytes.into()))
        }
    }
}
