"""The face is what rustdoc shows, and must name the types of what users call."""

import unittest

from face import face
from samples import documented

BELOW = """
/** Docs. */ pub struct Id(pub Raw);
pub struct Raw;
pub struct Bare;
/** Docs. */ pub struct Driver { pub id: Id }
impl Driver { pub fn raw(&self) -> Raw { Raw } #[doc(hidden)] pub fn unseen(raw: Raw) {} }
/** Docs. */ pub trait Hook { fn see(&self, raw: &Raw) {} }
"""
TOP = """
#[doc(hidden)] pub use below;
pub use below::{Bare, Driver, Hook, Id};
/** Docs. */ pub enum Event { Seen(Id), Lost { raw: Box<below::Raw> } }
#[doc(hidden)] pub mod old { pub fn run(raw: below::Raw) {} }
"""


class Face(unittest.TestCase):
    def test_it_lists_what_is_shown_and_finds_what_cannot_be_named(self) -> None:
        workspace = documented({"below": BELOW, "top": TOP}, ["below", "top"])
        names, problems = face(workspace, "top", {"Driver", "Gone"})
        self.assertEqual(
            " ".join(names),
            "Bare Driver Driver.id Driver::raw Event Event::Lost Event::Lost.raw Event::Seen "
            "Event::Seen.0 Hook Hook::see Id",
        )
        self.assertEqual(
            problems,
            [
                "Bare has no documentation",
                "Driver::raw mentions Raw, which the face lacks",
                "Event::Lost.raw mentions Raw, which the face lacks",
                "Gone is not in the face",
                "Hook::see mentions Raw, which the face lacks",
            ],
        )
