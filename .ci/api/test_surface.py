"""The API check must fail on each kind of breaking change, and on no addition."""

import tempfile
import unittest
from pathlib import Path

import surface
from samples import documented

RELEASED = """
mod inner { pub struct Moved(pub u8); }
pub use inner::Moved;
pub enum Closed { One, Two { size: u8 } }
#[non_exhaustive] pub enum Open { First }
#[derive(Clone)] pub struct Plain { pub size: u8 }
pub struct Opaque { pub shown: u8, hidden: u8 }
impl Opaque { pub const fn get(&self, index: u32) -> Option<Moved> { None } }
pub trait Store { fn read(&self); }
pub fn run<T: Clone>(value: T) {}
#[doc(hidden)] pub fn unseen(size: u64) {}
pub mod twice { pub use crate::Plain; }
pub mod internal { pub fn shared(count: i8) {} }
impl Plain { #[cfg(feature = "internal")] pub fn gated(count: i16) {} }
"""

BREAKING = {
    "a new variant": ("One,", "One, Three,"),
    "a new last variant": ("size: u8 } }", "size: u8 }, Three }"),
    "a new field of a variant": ("Two {", "Two { more: u8,"),
    "a new public field": ("{ pub size", "{ pub more: u8, pub size"),
    "a new private field": ("{ pub size", "{ more: u8, pub size"),
    "non_exhaustive, too late": ("pub enum Closed", "#[non_exhaustive] pub enum Closed"),
    "another type of a field": ("pub shown: u8", "pub shown: u16"),
    "another parameter": ("index: u32", "index: u64"),
    "a mutable receiver": ("get(&self", "get(&mut self"),
    "no longer const": ("const fn", "fn"),
    "a lost derive": ("#[derive(Clone)]", ""),
    "no longer Send": ("hidden: u8", "hidden: std::rc::Rc<u8>"),
    "a new required method": ("fn read(&self);", "fn read(&self); fn write(&self);"),
    "a stricter bound": ("T: Clone", "T: Copy"),
    "a lost export": ("pub use inner", "use inner"),
    "a changed hidden item": ("size: u64", "size: u32"),
    "a hidden variant": ("One,", "One, #[doc(hidden)] Three,"),
    "an item that became internal": ("pub fn run", '#[cfg(feature = "internal")] pub fn run'),
    "a second path that became a second type": (
        "pub use crate::Plain;",
        "#[derive(Clone)] pub struct Plain { pub size: u8 }",
    ),
    "a successor in a released signature": (
        "Option<Moved> { None } }",
        "Option<next::Moved> { None } } pub mod next { pub struct Moved(pub u8); }",
    ),
}

COMPATIBLE = {
    "a variant of an open enum": ("First", "First, Second"),
    "a field beside a private one": ("hidden: u8", "hidden: u8, pub more: u8"),
    "a provided method": ("fn read(&self);", "fn read(&self); fn write(&self) {}"),
    "a new function": ("pub fn run", "pub fn walk() {} pub fn run"),
    "a renamed parameter": ("index", "place"),
    "a renamed private module": ("inner", "elsewhere"),
    "a newly hidden item": ("pub fn run", "#[doc(hidden)] pub fn run"),
    "a shorter path": ("pub use inner::Moved;", "pub use inner::{Moved, Moved as M};"),
    "a renamed type that keeps its old name": (
        "pub struct Moved(pub u8); }\npub use inner::Moved;",
        "pub struct New(pub u8); } pub use {inner::New, compat::*};"
        "#[doc(hidden)] mod compat { pub use crate::New as Moved; }",
    ),
    "a change in an internal module": ("count: i8", "count: u8"),
    "a change behind an internal feature": ("count: i16", "count: u16"),
}

# One released crate, and a second whose signatures name it.
WHOLE = {
    "runtime": """
        pub mod sim { pub struct World(pub u8); pub struct Plan; pub fn run(world: World) {} }
        pub mod load { pub struct Rate(pub u32); }
        impl From<load::Rate> for sim::World { fn from(_: load::Rate) -> Self { Self(0) } }
    """,
    "top": "pub use runtime as below; pub fn start(world: runtime::sim::World) {}",
}
# The same as a facade over two inner crates.
SPLIT = {
    "base": """
        mod parts { pub struct Net(pub u8); }
        pub mod sim { pub use crate::parts::Net; pub struct Plan(u8); pub fn run(world: Net) {} }
    """,
    "harness": """
        pub mod load { pub struct Rate(pub u32); }
        pub struct Plan;
        impl From<load::Rate> for base::sim::Net { fn from(_: load::Rate) -> Self { Self(0) } }
    """,
    "runtime": """
        pub use harness::load;
        pub mod sim { pub use base::sim::{Net as World, *}; pub use harness::Plan; }
    """,
    "top": "#[doc(hidden)] pub use runtime as below; pub fn start(world: base::sim::Net) {}",
}
BREAKING_INSIDE = {
    "another field": ("base", "Net(pub u8)", "Net(pub u16)", "runtime::sim::World.0: u8"),
    "a function lost from a glob": ("base", "pub fn run", "fn run", "runtime::sim::run: fn"),
    "a lost impl": ("harness", "impl From", "#[cfg(any())] impl From", "impl From<load::Rate>"),
    "a lost module": ("runtime", "pub use harness::load;", "", "runtime::load::Rate: struct"),
    "a glob no longer shadowed": ("runtime", "pub use harness::Plan;", "", "runtime::sim::Plan"),
    "another type from below": ("top", "sim::Net", "sim::Plan", "top::start: fn"),
    "another crate": ("top", "use runtime as", "use base as", "top::below: is runtime"),
}


class Changes(unittest.TestCase):
    def setUp(self) -> None:
        self.records = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def test_exactly_the_breaking_changes_lose_a_fact(self) -> None:
        surface.record(documented({"sample": RELEASED}, ["sample"]), self.records)
        for name, (old, new) in (BREAKING | COMPATIBLE).items():
            with self.subTest(name):
                self.assertIn(old, RELEASED)
                changed = documented({"sample": RELEASED.replace(old, new)}, ["sample"])
                _, lost = surface.check(changed, self.records)
                self.assertEqual(bool(lost), name in BREAKING, lost)

    def test_a_facade_is_checked_through_to_its_inner_crates(self) -> None:
        surface.record(documented(WHOLE, list(WHOLE)), self.records)
        self.assertEqual(surface.check(documented(SPLIT, list(WHOLE)), self.records)[1], [])
        for name, (crate, old, new, fact) in BREAKING_INSIDE.items():
            with self.subTest(name):
                self.assertIn(old, SPLIT[crate])
                changed = documented(SPLIT | {crate: SPLIT[crate].replace(old, new)}, list(WHOLE))
                self.assertIn(fact, "\n".join(surface.check(changed, self.records)[1]))

    def test_a_feature_has_a_record_of_what_it_adds(self) -> None:
        plain = documented({"sample": "pub struct Rule;"}, ["sample"])
        more = documented({"sample": "pub struct Rule; pub fn with(rule: Rule) {}"}, ["sample"])
        surface.record(plain, self.records)
        surface.record(more, self.records, "weaken")
        self.assertEqual(surface.check(more, self.records, "weaken"), (1, []))
        lost = ["sample::with: fn(Rule)"]
        self.assertEqual(surface.check(plain, self.records, "weaken"), (1, lost))
