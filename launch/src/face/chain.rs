//! What a chain is made of, as a [`LightClient`](crate::LightClient) takes and returns it.

pub use spchain_proto::{
    CertifiedDecision, Committee, Genesis, Header, Params, Receipt, Scheme, Table,
};
pub use spchain_runtime::api::{BalanceProof, TransferProof};
