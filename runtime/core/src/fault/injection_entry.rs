//! A fault of any kind as it is written.

use std::fmt;
use std::time::Duration;

use serde::de::value::MapAccessDeserializer;
use serde::{Deserialize, Deserializer, Serialize, de};
use utoipa::ToSchema;

use super::injection::{FOR_GOOD, LEAST_DELAY};
use super::{
    ActorName, AnyAction, Device, Fault, FaultEntry, FaultError, Injection, Share, StoreFile,
    Targets,
};
use crate::units::HumanDuration;

/// The keys of one fault of a scenario file.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = FaultEntry)]
#[non_exhaustive]
pub struct InjectionEntry {
    #[schema(value_type = String)]
    pub at: HumanDuration,
    #[schema(value_type = String)]
    pub action: AnyAction,
    #[schema(value_type = String)]
    pub target: Targets,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub actor: Option<ActorName>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub from: Option<Targets>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = super::entry::number_or_text)]
    pub share: Option<Share>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub by: Option<HumanDuration>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(ignore)]
    pub file: Option<StoreFile>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate: Option<f64>,
    #[serde(rename = "for", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub lasts: Option<HumanDuration>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(ignore)]
    pub every: Option<HumanDuration>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(ignore)]
    pub times: Option<u32>,
}

impl InjectionEntry {
    /// One that starts at once and has no optional key.
    pub fn new(action: AnyAction, target: Targets) -> Self {
        let (at, actor, from, share, by, file, rate, lasts, every, times) = Default::default();
        Self { at, action, target, actor, from, share, by, file, rate, lasts, every, times }
    }

    /// Fails with the reason if the keys do not fit together.
    pub fn check(self) -> Result<Injection, String> {
        let Self { at, action: word, target, actor, from, share, mut by, file, mut lasts, .. } =
            self;
        let ((action, corruption), speed) = (word.parts(), self.speed()?);
        if speed.is_some() {
            (by, lasts) = (Some(LEAST_DELAY.into()), lasts.or(Some(FOR_GOOD.into())));
        }
        if from.is_some_and(|from| from.overlaps(target)) {
            return Err(FaultError::OneSided.to_string());
        }
        let more = (target.more, from.map_or(0, |from| from.more));
        let (target, from) = (target.first, from.map(|from| from.first));
        let fault =
            Fault::try_from(FaultEntry { at, action, target, actor, from, share, by, lasts })
                .map_err(|error| {
                    error.to_string().replace(&format!("`{action}`"), &format!("`{word}`"))
                })?;
        let repeat = self.repeat()?;
        let injection = Injection { corruption, file, speed, more, repeat, ..fault.into() };
        match (corruption, file) {
            (None, Some(_)) => Err(format!(
                "`file` belongs to `flip`, `lost-write` and `rollback`, not to `{word}`"
            )),
            (Some(how), Some(file)) if !how.strikes(file) => {
                let open = Injection { file: None, ..injection }.files();
                let open = Vec::from_iter(open.iter().map(|one| one.as_str())).join(", ");
                Err(format!("`{how}` spares `{file}`; its `file` is one of {open}"))
            }
            _ => Ok(injection),
        }
    }

    fn speed(&self) -> Result<Option<(Device, f64)>, String> {
        let word = self.action;
        let AnyAction::Speed(device) = word else {
            let stray = |_| Err(format!("`rate` belongs to `clock` and `slow`, not to `{word}`"));
            return self.rate.map_or(Ok(None), stray);
        };
        let (least, most, example) = match device {
            Device::Clock => (0.01, 100.0, "1.05 for one that is 5% fast"),
            Device::Processor => (0.001, 1.0, "0.25 for a quarter of the speed"),
        };
        match self.rate {
            _ if self.by.is_some() => Err(format!("`by` belongs to `delay`, not to `{word}`")),
            Some(rate) if (least..=most).contains(&rate) => Ok(Some((device, rate))),
            _ => Err(format!("`{word}` needs a `rate` from {least} to {most}, such as {example}")),
        }
    }

    fn repeat(&self) -> Result<Option<(Duration, Option<u32>)>, String> {
        match (self.every.map(Duration::from), self.times) {
            (None, Some(_)) => Err("`times` needs `every`, such as 10s".into()),
            (Some(Duration::ZERO), _) => Err(FaultError::Zero("every").to_string()),
            (_, Some(0)) => Err("`times` must be at least 1".into()),
            (every, times) => Ok(every.map(|every| (every, times))),
        }
    }
}

impl From<Injection> for InjectionEntry {
    fn from(one: Injection) -> Self {
        let FaultEntry { at, actor, share, by, .. } = one.fault.into();
        Self {
            at,
            action: one.word(),
            target: one.targets(),
            actor,
            from: one.far_side(),
            share,
            by: by.filter(|_| one.speed.is_none()),
            file: one.file,
            rate: one.speed.map(|(_, rate)| rate),
            lasts: one.stated_length(),
            every: one.repeat.map(|(every, _)| every.into()),
            times: one.repeat.and_then(|(_, times)| times),
        }
    }
}

// `#[serde(try_from)]` would convert after the table is closed, and an error would lose its line.
impl<'de> Deserialize<'de> for Injection {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct TableVisitor;

        impl<'de> de::Visitor<'de> for TableVisitor {
            type Value = Injection;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("a table with `at`, `action` and `target`")
            }

            fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<Injection, A::Error> {
                let entry = InjectionEntry::deserialize(MapAccessDeserializer::new(table))?;
                entry.check().map_err(de::Error::custom)
            }
        }

        deserializer.deserialize_map(TableVisitor)
    }
}

impl<'de> Deserialize<'de> for Fault {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let any = Injection::deserialize(deserializer)?;
        let refusal =
            || format!("a plain fault cannot hold `{any}`, or repeat; `cluster` runs those");
        (any == any.fault.into()).then_some(any.fault).ok_or_else(|| de::Error::custom(refusal()))
    }
}
