//! Whether a fault makes sense, alone and on a given cluster.

use super::{Action, ActionName, Fault, Target};

/// Why a fault cannot be carried out.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum FaultError {
    #[error("`{key}` belongs to `{owner}`, not to `{action}`")]
    StrayKey { key: &'static str, action: ActionName, owner: ActionName },
    #[error("`{action}` needs `{key}`, such as {example}")]
    MissingKey { key: &'static str, action: ActionName, example: &'static str },
    #[error("`panic` takes no `for`: the supervisor restarts the actor")]
    LastingPanic,
    #[error("`{0}` must be longer than zero")]
    Zero(&'static str),
    #[error("`share` is {0}, but must be above 0 and at most 1, as in 0.2 or \"20%\"")]
    Share(f64),
    #[error("`damage` hits a host's store, so its target is host:N, not {0}")]
    DamageNeedsHost(Target),
    #[error("a partition needs two different sides, and `all` is not a side")]
    OneSided,
    #[error("there is no {target}: the {kind}s are numbered 0 to {}", count.saturating_sub(1))]
    NoSuchTarget { target: Target, kind: &'static str, count: u32 },
}

impl Target {
    pub(super) fn check(self, nodes: u32, hosts: u32, shards: u32) -> Result<(), FaultError> {
        let (id, kind, count) = match self {
            Self::Node(id) => (id, "node", nodes),
            Self::Host(id) => (id, "host", hosts),
            Self::Shard(id) | Self::Leader(id) => (id, "shard", shards),
            Self::All => return Ok(()),
        };
        if id < count {
            Ok(())
        } else {
            Err(FaultError::NoSuchTarget { target: self, kind, count })
        }
    }
}

impl Fault {
    /// Checks this fault against a cluster of this size.
    pub fn check(&self, nodes: u32, hosts: u32, shards: u32) -> Result<(), FaultError> {
        self.check_keys()?;
        let other_side = if let Action::Partition { from } = self.action { from } else { None };
        let mut targets = other_side.into_iter().chain([self.target]);
        targets.try_for_each(|target| target.check(nodes, hosts, shards))
    }

    /// The checks that hold on any cluster.
    pub(super) fn check_keys(&self) -> Result<(), FaultError> {
        let action = self.action.name();
        let heals_itself =
            matches!(action, ActionName::Kill | ActionName::Panic | ActionName::Damage);
        match self.lasts {
            Some(_) if action == ActionName::Panic => return Err(FaultError::LastingPanic),
            Some(lasts) if lasts.is_zero() => return Err(FaultError::Zero("for")),
            None if !heals_itself => {
                return Err(FaultError::MissingKey { key: "for", action, example: "3s" });
            }
            _ => {}
        }
        match self.action {
            Action::Loss { share } if !(share > 0.0 && share <= 1.0) => {
                Err(FaultError::Share(share))
            }
            Action::Delay { by } if by.is_zero() => Err(FaultError::Zero("by")),
            Action::Damage if !matches!(self.target, Target::Host(_)) => {
                Err(FaultError::DamageNeedsHost(self.target))
            }
            Action::Partition { from }
                if self.target == Target::All
                    || from.is_some_and(|from| from == Target::All || from == self.target) =>
            {
                Err(FaultError::OneSided)
            }
            _ => Ok(()),
        }
    }
}
