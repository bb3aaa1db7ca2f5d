//! A fault as it is written, in a file or on the command line.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa::openapi::schema::{Object, SchemaType, Type};

use super::{Action, ActionName, ActorName, Fault, FaultError, Share, Target};
use crate::units::HumanDuration;

/// The keys of one `[[fault]]`, before they are known to fit together. Every field's type has
/// `FromStr`, so command-line words fill it directly; `Fault::try_from` does the rest.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(description = "The keys of one fault of a scenario file.")]
pub struct FaultEntry {
    #[schema(value_type = String)]
    pub at: HumanDuration,
    #[schema(value_type = String)]
    pub action: ActionName,
    #[schema(value_type = String)]
    pub target: Target,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub actor: Option<ActorName>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub from: Option<Target>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = number_or_text)]
    pub share: Option<Share>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub by: Option<HumanDuration>,
    #[serde(rename = "for", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub lasts: Option<HumanDuration>,
}

pub(super) fn number_or_text() -> Object {
    Object::with_type(SchemaType::from_iter([Type::Number, Type::String, Type::Null]))
}

impl FaultEntry {
    /// An entry that starts at once and has no optional key.
    pub fn new(action: ActionName, target: Target) -> Self {
        let at = HumanDuration::default();
        Self { at, action, target, actor: None, from: None, share: None, by: None, lasts: None }
    }
}

impl TryFrom<FaultEntry> for Fault {
    type Error = FaultError;

    fn try_from(entry: FaultEntry) -> Result<Self, FaultError> {
        let name = entry.action;
        for (key, given, owner) in [
            ("actor", entry.actor.is_some(), ActionName::Panic),
            ("from", entry.from.is_some(), ActionName::Partition),
            ("share", entry.share.is_some(), ActionName::Loss),
            ("by", entry.by.is_some(), ActionName::Delay),
        ] {
            if given && name != owner {
                return Err(FaultError::StrayKey { key, action: name, owner });
            }
        }
        let missing = |key, example| FaultError::MissingKey { key, action: name, example };
        let action = match name {
            ActionName::Kill => Action::Kill,
            ActionName::Pause => Action::Pause,
            ActionName::Isolate => Action::Isolate,
            ActionName::Panic => {
                Action::Panic { actor: entry.actor.unwrap_or(ActorName::ShardMember) }
            }
            ActionName::Partition => Action::Partition { from: entry.from },
            ActionName::Loss => {
                Action::Loss { share: entry.share.ok_or(missing("share", "0.2"))?.0 }
            }
            ActionName::Delay => Action::Delay { by: entry.by.ok_or(missing("by", "200ms"))?.0 },
            ActionName::DiskFull => Action::DiskFull,
            ActionName::DiskFail => Action::DiskFail,
            ActionName::Damage => Action::Damage,
        };
        let lasts = entry.lasts.map(Into::into);
        let fault = Self { at: entry.at.0, action, target: entry.target, lasts };
        fault.check_keys()?;
        Ok(fault)
    }
}

impl From<Fault> for FaultEntry {
    fn from(fault: Fault) -> Self {
        let mut entry = Self::new(fault.action.name(), fault.target);
        entry.at = fault.at.into();
        entry.lasts = fault.lasts.map(Into::into);
        match fault.action {
            Action::Panic { actor } => entry.actor = Some(actor),
            Action::Partition { from } => entry.from = from,
            Action::Loss { share } => entry.share = Some(Share(share)),
            Action::Delay { by } => entry.by = Some(by.into()),
            _ => {}
        }
        entry
    }
}
