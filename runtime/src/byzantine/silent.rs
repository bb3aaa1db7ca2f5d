//! `silent`: sends nothing, ever. No honest actor runs behind it, so it costs nothing.

use std::time::Duration;

use spchain_actors::{Effect, Input, Machine};

pub(super) struct Silent;

impl Machine for Silent {
    fn handle(&mut self, _: Duration, _: Input, _: &mut Vec<Effect>) {}

    fn settle(&mut self, _: Duration, _: &mut Vec<Effect>) {}
}
