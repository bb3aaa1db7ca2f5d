//! One member at one height: its voter, and all that the voter leaves to others.

mod body;
mod driver;
mod fetch;
mod lead;
mod pacemaker;
mod view;

pub(super) use driver::Driver;
