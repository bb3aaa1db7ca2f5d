//! What the actors run on, and what tests them.
//!
//! This crate only re-exports `spchain-runtime-core` and `spchain-harness`. It lists every name,
//! because those crates also have items that are public for each other alone.

#[doc(hidden)]
pub mod anchor {
    pub use spchain_runtime_core::anchor::{A_LOOK, Lock, is_gone};
}

/// The HTTP API of a host.
pub mod api {
    pub use spchain_runtime_core::api::{
        AccountView, Answer, BalanceProof, BlockEvent, BlockView, CHAIN_HEADER, ChainFacts,
        DecisionsView, ErrorBody, ErrorCode, FaultView, HeaderProof, JSON, MAX_TRANSFERS, Origin,
        POSTCARD, StreamEvent, TableView, TransferProof, TransferState, TransferView, serve,
        serve_with_origins, token_digest,
    };
    #[doc(hidden)]
    pub use spchain_runtime_core::api::{FileLimit, refusing_extras, serve_routes};
}

/// Fault models for test clusters and the simulator: nodes that break the protocol on purpose.
pub mod byzantine {
    pub use spchain_harness::byzantine::{
        Agent, BadSetting, Behaviour, Byzantine, Coalition, Conduct, Custom, Fate, install,
        install_custom, install_on,
    };
}

/// A live host: one process that runs one or many nodes.
pub mod live {
    pub use spchain_harness::live::{LiveHost, run, run_with};
    pub use spchain_runtime_core::host::{Counters, NodeState};
    #[doc(hidden)]
    pub use spchain_runtime_core::live::damaged_files;
    pub use spchain_runtime_core::live::{
        Backlog, Batches, Bundle, BundleNode, Concerns, Duplicate, Exit, HostFault, HostHandle,
        HostStatus, NodeStatus, Options, PeerView, RunError, ShardStatus, Stall, StartError,
        Started, StoreStatus, Unavailable, Waiting, patience,
    };
}

/// The workload: a client of the cluster, as a state machine with no I/O and no clock.
pub mod load {
    pub use spchain_harness::load::{
        Answer, BlockReport, Counts, LoadConfig, Order, Pattern, Quantiles, Rate, RateShape,
        Source, Span, Submission, TraceRow, Workload,
    };
}

#[doc(hidden)]
pub mod locking {
    pub use spchain_runtime_core::locking::lock;
}

/// Logs as one flat JSON object a line.
pub mod logging {
    pub use spchain_runtime_core::logging::{
        Level, LogConfig, LogError, LogFile, Outlet, failed_writes, flush, init,
    };
}

/// The transport between hosts: one QUIC connection per pair, on pinned Ed25519 keys, with three lanes.
pub mod net {
    pub use spchain_runtime_core::net::{
        Backlog, Counters, Inbound, Lane, LaneCounters, LaneReceiver, Listen, NetConfig, NetError,
        Network, Peer, PeerState, PeerStatus, Refusal, RefusalKind, Shaping, public_key,
    };
    #[doc(hidden)]
    pub use spchain_runtime_core::net::{FrameDecoder, FrameTooLarge, Hello};

    /// Every bound of the transport, with its reason.
    pub mod limits {
        pub use spchain_runtime_core::net::limits::{
            HANDSHAKE_TIMEOUT, IDLE_TIMEOUT, INBOX_BYTES, INBOX_FRAMES, PENDING_HANDSHAKES,
            READ_BYTES_PER_SECOND, UNCONNECTED_WAIT, frame_bytes, queue_bytes,
        };
    }
}

/// Timed faults, as data.
pub mod scenario {
    pub use spchain_harness::scenario::{
        Action, ActionName, ActorName, ClusterView, Fault, FaultEntry, FaultError, Scenario,
        ScenarioError, Share, Target,
    };
    #[doc(hidden)]
    pub use spchain_harness::scenario::{
        AnyAction, ClusterView as Roll, Corruption, Injection, InjectionEntry, Schedule, StoreFile,
        Strike, Targets,
    };
}

/// The simulator: hosts on virtual links, disks and time. One seed gives one result.
pub mod sim {
    pub use spchain_harness::simulation::{
        Breach, Measures, Outcome, Proofs, Settings, Simulation, Violation,
    };
    pub use spchain_runtime_core::host::Starter;
    pub use spchain_runtime_core::sim::{
        Costs, Delays, Links, Passage, Route, Shape, Station, Volume,
    };

    /// Many small runs, each drawn from one seed, all within the protocol's promises.
    pub mod campaign {
        pub use spchain_harness::campaign::{
            Campaign, Failure, Findings, Report, Search, Sighting, Trial,
        };

        /// A campaign against an adversary that nobody scripts.
        pub mod adversary {
            pub use spchain_harness::campaign::adversary::{Hunt, Report, run};
        }
    }
}

/// What a host keeps on disk.
pub mod store {
    pub use spchain_runtime_core::store::{
        Archive, DiskStore, Durability, Recovery, STORE_FORMAT, StoreConfig, StoreError,
        StoreReader, StoredBlock, Ticket, Whereabouts, unpack,
    };
    #[doc(hidden)]
    pub use spchain_runtime_core::store::{
        Condition, DamagedFile, ShardCondition, corrupt, name_blocks,
    };

    /// The durable log for votes: the last value of each key, in an append-only file that a host's nodes share.
    pub mod journal {
        pub use spchain_runtime_core::store::journal::{
            DiskFault, DiskSwitch, Journal, JournalError,
        };
    }

    #[doc(hidden)]
    pub mod sample {
        pub use spchain_runtime_core::store::sample::SampleChain;
    }
}

/// Sums a run up, and gives its verdict.
pub mod summary {
    pub use spchain_harness::summary::{
        Audit, Condition, Epochs, Faults, Fork, Latencies, Limit, Majority, Mode, Observations,
        Outcome, Quorum, Resources, Rival, Setup, Slots, Summary, Verdict,
    };
}

/// A cluster's genesis and keys, drawn from one seed.
pub mod testnet {
    pub use spchain_runtime_core::testnet::{
        Accounts, Seeds, TEST_ACCOUNTS, Testnet, deal, test_account, test_account_secret,
    };
}

/// What happened when, in bounded memory: the source of the dashboard, the report and the CSV.
pub mod timeline {
    pub use spchain_harness::timeline::{
        BoundaryGap, Flow, Mark, MarkKind, Point, Progress, Restart, ShardLoad, ShardPoint,
        ShardView, Timeline, Totals, View,
    };
}

#[doc(hidden)]
pub mod topology {
    pub use spchain_runtime_core::topology::{Region, Topology};
}

/// Quantities as people write them in flags and files.
pub mod units {
    pub use spchain_runtime_core::units::{Bandwidth, HumanDuration, Latency, UnitError};
}
