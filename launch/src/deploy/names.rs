//! The names that go into other programs' files.

use std::fmt;
use std::str::FromStr;

use crate::input::machine::is_label;

/// A deployment's name, in the form that units, volumes and Kubernetes objects all allow.
#[derive(Clone, Debug)]
pub(super) struct Name(String);

impl Name {
    /// A StatefulSet's name has at most 52 characters, `-host-999999` included.
    const LONGEST: usize = 40;

    /// For Kubernetes, whose Secrets cannot be changed and whose volumes outlive their pods.
    pub(super) fn with_chain(&self, chain: &str) -> Self {
        let kept = &self.0[..self.0.len().min(Self::LONGEST - 1 - chain.len())];
        Self(format!("{}-{chain}", kept.trim_end_matches('-')))
    }
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let starts_well = text.starts_with(|first: char| first.is_ascii_lowercase());
        match starts_well && is_label(text) && text.len() <= Self::LONGEST {
            true => Ok(Self(text.to_owned())),
            false => Err(format!(
                "a name has up to {} small letters, digits and inner `-`, and starts with a letter",
                Self::LONGEST
            )),
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A container image's reference. It has no `$`, which Compose and Kubernetes would expand.
#[derive(Clone, Debug)]
pub(super) struct Image(pub(super) String);

impl FromStr for Image {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_allowed = |it: char| it.is_ascii_alphanumeric() || "._-/:@[]".contains(it);
        match !text.is_empty() && text.chars().all(is_allowed) {
            true => Ok(Self(text.to_owned())),
            false => Err("an image is written [REGISTRY/]NAME[:TAG][@DIGEST]"),
        }
    }
}
