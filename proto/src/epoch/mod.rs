//! Member tables, and how one follows from the last.

pub mod cuckoo;
mod request;
mod table;
mod tables;

pub use request::{Join, Leave, Request};
pub use table::{CertifiedDecision, Committee, Decision, HostInfo, Member, Table};
pub use tables::Tables;
