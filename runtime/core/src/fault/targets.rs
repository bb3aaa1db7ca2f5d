//! A target, or a range of targets of one kind.

use std::fmt;
use std::str::FromStr;

use super::Target;
use crate::units::{UnitError, serde_as_text};

/// Written as a [`Target`], or as in `node:0..3`, `node:0..=2` or `node:0-2`, which are the same.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Targets {
    pub(super) first: Target,
    /// How many follow it.
    pub(super) more: u32,
}

impl Target {
    fn number(&mut self) -> Option<&mut u32> {
        match self {
            Self::Node(id) | Self::Host(id) | Self::Shard(id) | Self::Leader(id) => Some(id),
            Self::All => None,
        }
    }

    fn plus(mut self, more: u32) -> Self {
        self.number().into_iter().for_each(|id| *id = id.saturating_add(more));
        self
    }
}

impl Targets {
    pub(crate) fn each(self) -> impl Iterator<Item = Target> {
        (0..=self.more).map(move |more| self.first.plus(more))
    }

    pub(super) fn last(self) -> Target {
        self.first.plus(self.more)
    }

    pub(super) fn overlaps(self, other: Self) -> bool {
        let holds = |outer: Self, mut inner: Target| {
            let offset = inner.number().zip({ outer.first }.number().copied());
            let offset = offset.and_then(|(id, first)| id.checked_sub(first));
            offset.is_some_and(|more| more <= outer.more && outer.first.plus(more) == inner)
        };
        holds(self, other.first) || holds(other, self.first)
    }
}

impl From<Target> for Targets {
    fn from(first: Target) -> Self {
        Self { first, more: 0 }
    }
}

impl FromStr for Targets {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let marks = [("..=", 0), ("..", 1), ("-", 0)].into_iter();
        let mut ranges = marks.filter_map(|(mark, past)| Some((text.split_once(mark)?, past)));
        let Some(((first, end), past)) = ranges.next() else {
            return text.parse::<Target>().map(Self::from);
        };
        let range = || {
            let mut first = first.parse::<Target>().ok()?;
            let last = end.trim().parse::<u32>().ok()?.checked_sub(past)?;
            Some(Self { more: last.checked_sub(*first.number()?)?, first })
        };
        let advice = "write node:0..3 or node:0..=2 for nodes 0, 1 and 2";
        range().ok_or_else(|| UnitError::new(text, "range of targets", advice))
    }
}

impl fmt::Display for Targets {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self.last().number().filter(|_| self.more > 0) {
            Some(last) => write!(formatter, "{}..={last}", self.first),
            None => self.first.fmt(formatter),
        }
    }
}

serde_as_text!(Targets, "a target in quotes, such as \"host:1\"");
