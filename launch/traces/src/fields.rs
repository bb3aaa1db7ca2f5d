//! The keys and values of one JSON object.

use std::borrow::Cow;
use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

/// A string, borrowed unless it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// In order and with repeats. Values stay text, so that a number past 2^53 loses no digit.
#[derive(Default)]
pub(crate) struct Fields<'a>(Vec<(Text<'a>, &'a RawValue)>);

impl<'a> Fields<'a> {
    /// `repaired` holds the text if it needs mending.
    pub(crate) fn parse(text: &'a str, repaired: &'a mut String) -> Option<Self> {
        serde_json::from_str(text).ok().or_else(|| {
            *repaired = repair(text);
            serde_json::from_str(repaired).ok()
        })
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(key, _)| &*key.0)
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &'a str> {
        self.0.iter().map(|(_, value)| value.get())
    }

    /// The value of the first of these keys that it has, as it is written.
    pub(crate) fn first(&self, keys: &[&str]) -> Option<&'a str> {
        let find = |key: &&str| self.keys().position(|one| one.eq_ignore_ascii_case(key));
        keys.iter().find_map(find).map(|at| self.0[at].1.get())
    }

    pub(crate) fn cell(&self, column: usize) -> Vec<u8> {
        unquoted(self.0[column].1.get())
    }
}

pub(crate) fn unquoted(raw: &str) -> Vec<u8> {
    let text = raw.starts_with('"').then(|| serde_json::from_str::<Text>(raw).ok()).flatten();
    text.as_ref().map_or(raw, |text| &text.0).into()
}

/// Mends what Python and people write in place of JSON. No address or amount holds these words.
fn repair(object: &str) -> String {
    let open = object.strip_suffix('}').and_then(|open| open.trim_end().strip_suffix(','));
    let object = open.map_or(object.to_owned(), |open| format!("{open}}}"));
    ["NaN", "-Infinity", "Infinity"]
        .iter()
        .fold(object, |object, word| object.replace(word, "null"))
}

impl<'de> Deserialize<'de> for Fields<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct ObjectVisitor;

        impl<'de> Visitor<'de> for ObjectVisitor {
            type Value = Fields<'de>;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Fields<'de>, A::Error> {
                let entries = std::iter::from_fn(|| object.next_entry().transpose());
                entries.collect::<Result<_, _>>().map(Fields)
            }
        }

        deserializer.deserialize_map(ObjectVisitor)
    }
}
