//! What the actors run on.

pub mod api;
pub mod byzantine;
pub mod scenario;
pub mod units;

pub mod live;
pub mod logging;
pub mod net;
pub mod store;

pub mod load;
pub mod sim;
pub mod summary;
pub mod testnet;
pub mod timeline;
