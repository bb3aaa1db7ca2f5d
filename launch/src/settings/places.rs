//! The settings that put hosts into regions and classes of bandwidth.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Result, anyhow};
use serde::{Deserialize, Deserializer, Serialize, de};
use spchain_runtime::topology::{Region, Topology};
use spchain_runtime::units::Bandwidth;

use super::Settings;
use crate::input::{excerpt, load_regions};

const NONE: &str = "none";

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub(crate) enum Regions {
    /// A file, the preset, or `none`.
    Named(PathBuf),
    Listed(Vec<Region>),
}

/// By hand, since an untagged enum would hide what is wrong with a region.
impl<'de> Deserialize<'de> for Regions {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either;

        impl<'de> de::Visitor<'de> for Either {
            type Value = Regions;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("a file or a preset in quotes, or a list of regions")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Regions, E> {
                Ok(Regions::Named(text.into()))
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Regions, A::Error> {
                Vec::deserialize(de::value::SeqAccessDeserializer::new(list)).map(Regions::Listed)
            }
        }

        deserializer.deserialize_any(Either)
    }
}

/// As in `3:20Mbps+1:100Mbps`. A comma would end a value of a sweep.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Classes(Vec<(f64, Bandwidth)>);

impl FromStr for Classes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case(NONE) {
            return Ok(Self(Vec::new()));
        }
        let form =
            || format!("{}: write shares and bandwidths, as in 3:20Mbps+1:100Mbps", excerpt(text));
        let class = |part: &str| {
            let (share, speed) = part.split_once(':').ok_or_else(form)?;
            Ok((
                share.trim().parse().map_err(|_| form())?,
                speed.parse().map_err(|why| format!("{why}"))?,
            ))
        };
        let classes: Vec<_> = text.split(['+', ',']).map(class).collect::<Result<_, String>>()?;
        Topology::new(Vec::new(), classes.clone()).map(|_| Self(classes))
    }
}

impl TryFrom<String> for Classes {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Classes> for String {
    fn from(Classes(classes): Classes) -> Self {
        let all = Vec::from_iter(classes.iter().map(|(share, speed)| format!("{share}:{speed}")));
        if all.is_empty() { NONE.to_owned() } else { all.join("+") }
    }
}

impl Settings {
    pub(crate) fn topology(&self) -> Result<Topology> {
        let regions = match &self.regions {
            Some(Regions::Named(name)) => load_regions(name)?,
            Some(Regions::Listed(regions)) => regions.clone(),
            None => Vec::new(),
        };
        let classes = self.bandwidth_classes.clone().map(|classes| classes.0);
        Topology::new(regions, classes.unwrap_or_default()).map_err(|why| anyhow!(why))
    }

    /// Each way to give the delays, or the bandwidths, replaces the other one of a lower layer.
    pub(crate) fn yield_links_to(&mut self, upper: &Self) {
        let is_none = |word: &Regions| matches!(word, Regions::Named(name) if name.as_os_str().eq_ignore_ascii_case(NONE));
        self.latency.take_if(|_| upper.regions.as_ref().is_some_and(|regions| !is_none(regions)));
        self.regions.take_if(|_| upper.latency.is_some());
        self.bandwidth
            .take_if(|_| upper.bandwidth_classes.as_ref().is_some_and(|all| !all.0.is_empty()));
        self.bandwidth_classes.take_if(|_| upper.bandwidth.is_some());
    }
}
