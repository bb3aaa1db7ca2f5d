//! Who is in which shard in one epoch.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::cuckoo::Placement;
use crate::{
    CertifiedHeader, EdPublicKey, Epoch, FORMAT_VERSION, Genesis, Hash, HostId, Join, NodeId,
    Params, PublicKey, ShardId, Signers, legacy,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Member {
    pub id: NodeId,
    pub host: HostId,
    pub key: PublicKey,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "openapi", schema(as = Host))]
pub struct HostInfo {
    pub id: HostId,
    /// The key of its TLS certificate.
    pub key: EdPublicKey,
    /// The `name:port` that it advertises.
    pub address: String,
}

/// One shard's members in one epoch, in order of node id.
#[derive(Debug)]
pub struct Committee {
    pub shard: ShardId,
    pub epoch: Epoch,
    /// The hash of the table that it is part of.
    pub(crate) table: Hash,
    ids: Arc<[NodeId]>,
    members: Vec<Arc<Member>>,
    by_host: OnceLock<BTreeMap<HostId, Signers>>,
}

impl Committee {
    pub fn ids(&self) -> &Arc<[NodeId]> {
        &self.ids
    }

    pub fn members(&self) -> &[Arc<Member>] {
        &self.members
    }

    pub fn size(&self) -> usize {
        self.ids.len()
    }

    pub fn quorum(&self) -> usize {
        self.size() / 2 + 1
    }

    pub fn place(&self, node: NodeId) -> Option<usize> {
        self.ids.binary_search(&node).ok()
    }

    pub fn member(&self, node: NodeId) -> Option<&Arc<Member>> {
        self.place(node).map(|place| &self.members[place])
    }

    /// The members on the host of the one at this place, that one too.
    pub(crate) fn housemates(&self, place: usize) -> Option<&Signers> {
        let sort = || {
            let mut all = BTreeMap::<_, Signers>::new();
            self.members
                .iter()
                .zip(0..)
                .for_each(|(one, at)| _ = all.entry(one.host).or_default().insert(at));
            all
        };
        self.by_host.get_or_init(sort).get(&self.members.get(place)?.host)
    }

    pub fn signers(&self, signers: &Signers) -> Vec<NodeId> {
        signers.places().map_while(|place| self.ids.get(place).copied()).collect()
    }
}

/// All that the beacon decides about an epoch. The member table follows from it and the last one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Decision {
    /// The epoch that begins.
    pub epoch: Epoch,
    pub randomness: Hash,
    pub joins: Vec<Join>,
    pub leaves: Vec<NodeId>,
}

impl Decision {
    pub fn hash(&self) -> Hash {
        Hash::of("decision", self)
    }

    /// An epoch's randomness, from the XOR of the seeds of the epoch before.
    pub fn randomness(chain: Hash, epoch: Epoch, seeds: &[u8; 48]) -> Hash {
        Hash::of_bytes("randomness", &[&chain.0, &epoch.0.to_be_bytes(), seeds])
    }
}

/// A decision with the beacon's final header that made it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct CertifiedDecision {
    pub decision: Decision,
    pub proof: Arc<CertifiedHeader>,
}

/// The members of every shard in one epoch, and their hosts.
#[derive(Debug)]
pub struct Table {
    pub epoch: Epoch,
    /// In epoch 0, the chain id.
    pub randomness: Hash,
    committees: Vec<Arc<Committee>>,
    hosts: Vec<HostInfo>,
    /// Members that left. Their ids and keys cannot come back.
    retired: Vec<Arc<Member>>,
    /// That of the genesis, or of the block that decided it.
    version: u16,
    /// What is left of the period's draw. None on a chain that draws anew in every epoch.
    placement: Option<Placement>,
    hash: Hash,
    /// In order of node id.
    shards_by_node: OnceLock<Vec<(NodeId, ShardId)>>,
}

impl Table {
    pub(crate) fn genesis(genesis: &Genesis, chain: Hash) -> Self {
        let placement = (!genesis.settings().redraw_every_epoch).then(Placement::default);
        let (shards, hosts) = (genesis.shards.clone(), genesis.hosts.clone());
        Self::new((Epoch(0), chain), shards, hosts, Vec::new(), (genesis.version, placement))
    }

    fn new(
        (epoch, randomness): (Epoch, Hash),
        mut shards: Vec<Vec<Arc<Member>>>,
        hosts: Vec<HostInfo>,
        retired: Vec<Arc<Member>>,
        (version, placement): (u16, Option<Placement>),
    ) -> Self {
        shards.iter_mut().for_each(|members| members.sort_by_key(|member| member.id));
        let host_keys: Vec<_> = hosts.iter().map(|host| (host.id, host.key)).collect();
        let hash = Hash::of("table", &(epoch, randomness, &shards, host_keys));
        let committees = (0..).zip(shards).map(|(shard, members)| {
            let ids = members.iter().map(|member| member.id).collect();
            Arc::new(Committee {
                shard: ShardId(shard),
                epoch,
                table: hash,
                ids,
                members,
                by_host: OnceLock::new(),
            })
        });
        Self {
            epoch,
            randomness,
            committees: committees.collect(),
            hosts,
            retired,
            version,
            placement,
            hash,
            shards_by_node: OnceLock::new(),
        }
    }

    /// The table that a decision makes of this one. For a chain that began in an earlier format, use
    /// [`Self::following`].
    pub fn after(&self, decision: &Decision, params: &Params) -> Self {
        self.decided_in(self.version, decision, params)
    }

    /// The table that a decision makes of this one. It does not check the proof.
    pub fn following(&self, certified: &CertifiedDecision, params: &Params) -> Self {
        self.decided_in(certified.proof.header.version, &certified.decision, params)
    }

    pub(crate) fn decided_in(&self, version: u16, decision: &Decision, params: &Params) -> Self {
        let mut members: BTreeMap<_, _> =
            self.members().map(|member| (member.id, member.clone())).collect();
        let (mut hosts, mut retired) = (self.hosts.clone(), self.retired.clone());
        retired.extend(decision.leaves.iter().filter_map(|node| members.remove(node)));
        for join in &decision.joins {
            members.insert(join.node, Arc::new(join.member()));
            if hosts.iter().all(|host| host.id != join.host.id) {
                hosts.push(join.host.clone());
            }
        }
        let before: Vec<_> = self.committees.iter().map(|shard| shard.ids.to_vec()).collect();
        let joins: Vec<_> = decision.joins.iter().map(|join| join.node).collect();
        let (Decision { epoch, randomness, leaves, .. }, mut placement) =
            (decision, self.placement.clone());
        let shards = match placement.as_mut().filter(|_| version == FORMAT_VERSION) {
            Some(placement) => placement.advance(&before, (&joins, leaves), params, *randomness),
            None => legacy::place(&before, &joins, leaves, params, *randomness),
        };
        let shards =
            shards.iter().map(|ids| ids.iter().map(|node| members[node].clone()).collect());
        Self::new((*epoch, *randomness), shards.collect(), hosts, retired, (version, placement))
    }

    /// The moves that are drawn and still to come. None on a chain that draws anew in every epoch.
    #[doc(hidden)]
    pub fn placement(&self) -> Option<&Placement> {
        self.placement.as_ref()
    }

    pub fn hash(&self) -> Hash {
        self.hash
    }

    pub fn committees(&self) -> &[Arc<Committee>] {
        &self.committees
    }

    pub fn committee(&self, shard: ShardId) -> Option<&Arc<Committee>> {
        self.committees.get(shard.index())
    }

    /// Every host that was ever admitted, those whose nodes have all left too.
    pub fn hosts(&self) -> &[HostInfo] {
        &self.hosts
    }

    pub fn members(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.committees.iter().flat_map(|committee| &committee.members)
    }

    pub fn retired(&self) -> &[Arc<Member>] {
        &self.retired
    }

    pub fn member(&self, node: NodeId) -> Option<&Arc<Member>> {
        self.committee(self.shard_of(node)?)?.member(node)
    }

    pub fn shard_of(&self, node: NodeId) -> Option<ShardId> {
        let shards_by_node = self.shards_by_node.get_or_init(|| {
            let shards_by_node =
                self.committees.iter().flat_map(|one| one.ids.iter().map(|id| (*id, one.shard)));
            let mut shards_by_node = Vec::from_iter(shards_by_node);
            shards_by_node.sort();
            shards_by_node
        });
        shards_by_node
            .binary_search_by_key(&node, |(id, _)| *id)
            .ok()
            .map(|at| shards_by_node[at].1)
    }

    /// The nodes that were in another shard of `before`, or in none.
    pub fn arrivals(&self, before: &Self) -> Vec<NodeId> {
        let pairs = self.committees.iter().zip(&before.committees);
        pairs
            .flat_map(|(now, then)| now.ids.iter().filter(|node| then.place(**node).is_none()))
            .copied()
            .collect()
    }
}
