"""The API check must fail on each kind of breaking change, and on no addition."""

import subprocess
import tempfile
import unittest
from pathlib import Path

import surface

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
"""

BREAKING = {
    "a new variant": ("One,", "One, Three,"),
    "a new last variant": ("size: u8 } }", "size: u8 }, Three }"),
    "a new field of a variant": ("Two {", "Two { more: u8,"),
    "a new public field": ("Plain {", "Plain { pub more: u8,"),
    "a new private field": ("Plain {", "Plain { more: u8,"),
    "non_exhaustive, too late": ("pub enum Closed", "#[non_exhaustive] pub enum Closed"),
    "another type of a field": ("pub shown: u8", "pub shown: u16"),
    "another parameter": ("index: u32", "index: u64"),
    "a mutable receiver": ("get(&self", "get(&mut self"),
    "no longer const": ("const fn", "fn"),
    "a lost derive": ("#[derive(Clone)]", ""),
    "no longer Send": ("hidden: u8", "hidden: std::rc::Rc<u8>"),
    "a new required method": ("fn read(&self);", "fn read(&self); fn write(&self);"),
    "a stricter bound": ("T: Clone", "T: Copy"),
    "a lost export": ("pub use", "use"),
}

COMPATIBLE = {
    "a variant of an open enum": ("First", "First, Second"),
    "a field beside a private one": ("hidden: u8", "hidden: u8, pub more: u8"),
    "a provided method": ("fn read(&self);", "fn read(&self); fn write(&self) {}"),
    "a new function": ("pub fn run", "pub fn walk() {} pub fn run"),
    "a renamed parameter": ("index", "place"),
    "a renamed private module": ("inner", "elsewhere"),
}


def facts(source: str) -> set[str]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sample.rs").write_text(source)
        rustdoc = Path(__file__).resolve().with_name("rustdoc-json")
        command = [str(rustdoc), "--edition=2024", "--out-dir", folder, f"{folder}/sample.rs"]
        subprocess.run(command, check=True)
        return surface.facts(Path(folder, "sample.json"))


class Changes(unittest.TestCase):
    def test_exactly_the_breaking_changes_lose_a_fact(self) -> None:
        released = facts(RELEASED)
        for name, (old, new) in (BREAKING | COMPATIBLE).items():
            with self.subTest(name):
                self.assertIn(old, RELEASED)
                lost = released - facts(RELEASED.replace(old, new))
                self.assertEqual(bool(lost), name in BREAKING, lost)
