//! A blocking client of one host's HTTP API.

mod checkup;
mod cluster;
mod error;
mod stream;

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use spchain_proto::{
    Address, Epoch, Hash, Height, NodeId, PublicKey, Request, ShardId, Transfer, wire,
};
use spchain_runtime::api::{
    AccountView, Answer, BalanceProof, BlockView, CHAIN_HEADER, ChainFacts, DecisionsView,
    ErrorCode, FaultView, JSON, POSTCARD, TableView, TransferView,
};
use spchain_runtime::live::Concerns;
use spchain_runtime::scenario::Strike;
use ureq::http::{Response, header};
use ureq::{Agent, Body};

pub(crate) use checkup::{Checkup, Dated, Problem};
pub(crate) use cluster::{Cluster, NoProgress, Wait, contacts, not_running, wait_for};
pub(crate) use error::ClientError;
pub(crate) use stream::BlockStream;

use crate::folder::{HostEntry, RunFolder};

type Result<T> = std::result::Result<T, ClientError>;

/// A host may crash or drop a transfer after accepting it.
pub(crate) const RESUBMIT: Duration = Duration::from_secs(2);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// Below the time after which a host closes an idle connection, so that no request races with that.
const IDLE_TIME: Duration = Duration::from_secs(15);
/// The member table of 100,000 nodes takes 23 MB.
const ANSWER_BYTES: u64 = 64 << 20;

/// Clones share their open connections.
#[derive(Clone)]
pub(crate) struct Client {
    base: String,
    agent: Agent,
    token: Option<String>,
    meant: Meant,
}

/// Which cluster a call is for. Another may have taken over its address.
#[derive(Clone)]
enum Meant {
    Any,
    Chain(Hash),
    /// A local run. Its copies have the same chain.
    Run(Arc<(RunFolder, HostEntry)>),
}

/// Those above 0, up to the address `next`.
#[derive(serde::Deserialize)]
pub(crate) struct Nonces {
    pub nonces: Vec<(Address, u64)>,
    pub next: Option<Address>,
}

impl Client {
    pub fn new(base_url: impl AsRef<str>) -> Self {
        let base = base_url.as_ref().trim_end_matches('/').to_owned();
        Self { base, agent: agent(DEFAULT_TIMEOUT), token: None, meant: Meant::Any }
    }

    /// The token opens the operator's routes, and a share of the host's limits that no client can take.
    pub fn with_token(self, token: impl AsRef<str>) -> Self {
        Self { token: Some(token.as_ref().trim().to_owned()), ..self }
    }

    /// A host of another chain refuses every call.
    pub fn of_chain(self, chain: Hash) -> Self {
        Self { meant: Meant::Chain(chain), ..self }
    }

    /// The longest wait to connect, and for each read and write. A stream is silent for up to a second.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { agent: agent(timeout), ..self }
    }

    /// One answer per transfer, for up to [`spchain_runtime::api::MAX_TRANSFERS`].
    pub fn submit(&self, transfers: &[Transfer]) -> Result<Vec<Answer>> {
        let request =
            self.authorized(self.agent.post(self.url("/v1/transfers")))?.content_type(POSTCARD);
        let body = match self.succeeded(request.send(wire::encode(transfers))) {
            Err(error) if error.code() == Some(ErrorCode::Busy) => {
                return Ok(vec![Answer::Busy; transfers.len()]);
            }
            other => other?,
        };
        let answers: Vec<_> = wire::decode(&self.read(body)?).map_err(|why| self.garbled(why))?;
        match answers.len() {
            count if count == transfers.len() => Ok(answers),
            count => {
                Err(self.garbled(format!("{count} answers for {} transfers", transfers.len())))
            }
        }
    }

    /// The durable final blocks of these shards, each from its height on and without gaps.
    pub fn blocks(&self, from: &[(ShardId, Height)]) -> Result<BlockStream> {
        let from: Vec<_> = from.iter().map(|(shard, height)| format!("{shard}:{height}")).collect();
        let request = self.agent.get(self.url(&format!("/v1/stream?from={}", from.join(","))));
        let request = self.authorized(request)?;
        let body = self.succeeded(request.header(header::ACCEPT, POSTCARD).call())?;
        Ok(BlockStream::new(self.base.clone(), body))
    }

    pub fn status(&self) -> Result<Checkup> {
        self.get("/v1/status")
    }

    pub fn concerns(&self) -> Result<Concerns> {
        self.get("/v1/concerns")
    }

    pub fn genesis(&self) -> Result<ChainFacts> {
        self.get("/v1/genesis")
    }

    /// The key whose signature a join needs, if the cluster is closed.
    pub fn operator(&self) -> Result<Option<PublicKey>> {
        #[derive(serde::Deserialize)]
        struct Admission {
            operator: Option<PublicKey>,
        }
        self.get("/v1/genesis").map(|Admission { operator }| operator)
    }

    /// That of an epoch, or the latest.
    pub fn table(&self, epoch: Option<Epoch>) -> Result<TableView> {
        let epoch = epoch.map_or("latest".to_owned(), |epoch| epoch.to_string());
        self.get(&format!("/v1/epochs/{epoch}"))
    }

    pub fn decisions(&self, after: Epoch) -> Result<DecisionsView> {
        self.get(&format!("/v1/decisions?after={after}"))
    }

    pub fn account(&self, address: &Address) -> Result<AccountView> {
        self.dated_account(address).map(|dated| dated.account)
    }

    pub fn dated_account(&self, address: &Address) -> Result<Dated> {
        self.get(&format!("/v1/accounts/{address}"))
    }

    pub fn balance_proof(&self, address: &Address) -> Result<BalanceProof> {
        #[derive(serde::Deserialize)]
        struct Proven {
            proof: BalanceProof,
        }
        self.get(&format!("/v1/accounts/{address}/proof")).map(|Proven { proof }| proof)
    }

    pub fn nonces(&self, shard: ShardId, from: Address) -> Result<Nonces> {
        let request =
            self.agent.get(self.url(&format!("/v1/admin/nonces?shard={shard}&from={from}")));
        self.parse(self.succeeded(self.authorized(request)?.call())?)
    }

    pub fn block(&self, shard: ShardId, height: Height) -> Result<BlockView> {
        self.get(&format!("/v1/shards/{shard}/blocks/{height}"))
    }

    /// With its whole transfers.
    pub fn whole_block(&self, shard: ShardId, height: Height) -> Result<BlockView> {
        self.get(&format!("/v1/shards/{shard}/blocks/{height}?transfers=true"))
    }

    pub fn head(&self, shard: ShardId) -> Result<BlockView> {
        self.get(&format!("/v1/shards/{shard}/blocks/latest"))
    }

    pub fn transfer(&self, id: Hash) -> Result<TransferView> {
        self.get(&format!("/v1/transfers/{id}"))
    }

    /// Passes a join or a leave on to the beacon, which may miss it.
    pub fn request(&self, request: &Request) -> Result<()> {
        match request {
            Request::Join(join) => self.post("/v1/joins", join),
            Request::Leave(leave) => self.post("/v1/leaves", leave),
        }
        .map(|IgnoredAny| ())
    }

    /// Returns all nodes of the fault's target.
    pub fn fault(&self, fault: &Strike) -> Result<Vec<NodeId>> {
        self.post("/v1/admin/faults", fault).map(|FaultView { nodes }| nodes)
    }

    /// The host's store, for [`spchain_runtime::store::unpack`].
    pub fn store(&self) -> Result<impl std::io::Read + use<>> {
        let request = self.authorized(self.agent.get(self.url("/v1/admin/store")))?;
        Ok(self.succeeded(request.call())?.into_reader())
    }

    fn authorized<B>(&self, request: ureq::RequestBuilder<B>) -> Result<ureq::RequestBuilder<B>> {
        self.addressed(match &self.token {
            Some(token) => request.header(header::AUTHORIZATION, format!("Bearer {token}")),
            None => request,
        })
    }

    fn addressed<B>(&self, request: ureq::RequestBuilder<B>) -> Result<ureq::RequestBuilder<B>> {
        match &self.meant {
            Meant::Chain(chain) => Ok(request.header(CHAIN_HEADER, chain.to_string())),
            Meant::Run(run) if !run.0.runs(&run.1) => Err(ClientError::Unreachable {
                url: self.base.clone(),
                cause: format!("host {} does not run from {}", run.1.id, run.0.display()),
            }),
            Meant::Run(_) | Meant::Any => Ok(request),
        }
    }

    fn url(&self, path: &str) -> String {
        format!("{}{path}", self.base)
    }

    fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.parse(self.succeeded(self.addressed(self.agent.get(self.url(path)))?.call())?)
    }

    fn post<T: DeserializeOwned>(&self, path: &str, value: &impl Serialize) -> Result<T> {
        let request = self.authorized(self.agent.post(self.url(path)).content_type(JSON))?;
        let json = serde_json::to_vec(value).expect("a request holds only strings and numbers");
        self.parse(self.succeeded(request.send(json))?)
    }

    fn parse<T: DeserializeOwned>(&self, body: Body) -> Result<T> {
        serde_json::from_slice(&self.read(body)?).map_err(|cause| self.garbled(cause))
    }

    fn succeeded(&self, outcome: std::result::Result<Response<Body>, ureq::Error>) -> Result<Body> {
        let (head, body) = outcome.map_err(|cause| self.unreachable(cause))?.into_parts();
        if head.status.is_success() {
            return Ok(body);
        }
        let (url, status) = (self.base.clone(), head.status.as_u16());
        Err(match serde_json::from_slice(&self.read(body)?) {
            Ok(error) => ClientError::Refused { url, status, error },
            Err(cause) => self.garbled(format!("status {status} with another body: {cause}")),
        })
    }

    fn read(&self, body: Body) -> Result<Vec<u8>> {
        let bytes = body.into_with_config().limit(ANSWER_BYTES).read_to_vec();
        bytes.map_err(|cause| self.unreachable(cause))
    }

    fn unreachable(&self, cause: ureq::Error) -> ClientError {
        ClientError::Unreachable { url: self.base.clone(), cause: cause.to_string() }
    }

    fn garbled(&self, cause: impl ToString) -> ClientError {
        ClientError::Garbled { url: self.base.clone(), cause: cause.to_string() }
    }
}

/// No limit on a whole call: a stream has no end, and ureq would start a thread for each call to
/// time its name lookup.
fn agent(timeout: Duration) -> Agent {
    Agent::config_builder()
        .proxy(None)
        .max_redirects(0)
        .http_status_as_error(false)
        .max_idle_age(IDLE_TIME)
        .max_idle_connections_per_host(8)
        .timeout_connect(Some(timeout))
        .timeout_per_read(Some(timeout))
        .timeout_per_write(Some(timeout))
        .build()
        .new_agent()
}
