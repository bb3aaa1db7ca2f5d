//! The JSON schemas of the types that are serialised by hand, for a host's OpenAPI document.

use std::borrow::Cow;

use utoipa::openapi::{ObjectBuilder, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

use crate::{
    Address, EdPublicKey, EdSignature, Hash, PublicKey, Signature, Transfer, TransferFields,
};

/// Stands for a `u128` that is serialised by [`amount`](crate::amount).
pub enum Amount {}
/// Stands for bytes of any length.
pub enum Hex {}

macro_rules! strings {
    ($($type:ty as $name:literal: $pattern:literal, $about:expr;)*) => {$(
        impl PartialSchema for $type {
            fn schema() -> RefOr<Schema> {
                let string = ObjectBuilder::new().schema_type(Type::String);
                string.pattern(Some($pattern)).description::<&str>($about).into()
            }
        }

        impl ToSchema for $type {
            fn name() -> Cow<'static, str> {
                $name.into()
            }
        }
    )*};
}

strings! {
    Amount as "Amount": "^[0-9]{1,39}$", Some("A decimal number below 2^128.");
    Hex as "Bytes": "^([0-9a-fA-F]{2})*$", None;
    Hash as "Hash": "^(0x)?[0-9a-fA-F]{64}$", None;
    Address as "Address": "^(0x)?[0-9a-fA-F]{40}$", None;
    EdPublicKey as "Ed25519Key": "^(0x)?[0-9a-fA-F]{64}$", None;
    EdSignature as "Ed25519Signature": "^(0x)?[0-9a-fA-F]{128}$", None;
    PublicKey as "BlsKey": "^(0x)?[0-9a-fA-F]{192}$", Some("A compressed point of G2.");
    Signature as "BlsSignature": "^(0x)?[0-9a-fA-F]{96}$", Some("A compressed point of G1.");
}

/// Clients are shown commit certificates only.
#[derive(ToSchema)]
pub struct Commit {
    pub commit: Hash,
}

impl PartialSchema for Transfer {
    fn schema() -> RefOr<Schema> {
        TransferFields::schema()
    }
}

impl ToSchema for Transfer {
    fn schemas(schemas: &mut Vec<(String, RefOr<Schema>)>) {
        TransferFields::schemas(schemas);
    }
}
