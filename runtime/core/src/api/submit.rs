//! Taking in transfers, joins and leaves.

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Serialize;
use spchain_actors::Admission;
use spchain_proto::{Hash, Invalid, Join, Leave, NodeId, Transfer, wire};
use utoipa::openapi::{ArrayBuilder, ObjectBuilder, OneOfBuilder, Ref, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

use super::error::{ErrorCode, RETRY_AFTER_SECONDS, Result};
use super::extract::{self, JsonBody};
use super::shares::Caller;
use super::{Answer, Api, JSON, POSTCARD, limits};

#[derive(Serialize, ToSchema)]
struct Answers {
    /// One answer per transfer, in order.
    #[schema(inline)]
    answers: Vec<JsonAnswer>,
}

#[derive(Serialize, ToSchema)]
struct JsonAnswer {
    id: Hash,
    #[schema(schema_with = answer_names)]
    status: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    reason: Option<String>,
}

fn answer_names() -> ObjectBuilder {
    let names = Answer::KINDS.map(|answer| answer.name());
    ObjectBuilder::new().schema_type(Type::String).enum_values(Some(names))
}

/// Stands for what [`decode`] takes.
struct Submission;

impl PartialSchema for Submission {
    fn schema() -> RefOr<Schema> {
        let one = Ref::from_schema_name(Transfer::name());
        let many = ArrayBuilder::new().items(one.clone()).max_items(Some(limits::MAX_TRANSFERS));
        OneOfBuilder::new().item(one).item(many).into()
    }
}

impl ToSchema for Submission {}

impl Answer {
    pub(super) const KINDS: [Self; 4] =
        [Self::Accepted, Self::NonceUsed, Self::Busy, Self::Invalid(String::new())];

    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Accepted => "accepted",
            Self::NonceUsed => "nonce_used",
            Self::Busy => "busy",
            Self::Invalid(_) => "invalid",
        }
    }
}

impl From<Admission> for Answer {
    fn from(admission: Admission) -> Self {
        match admission {
            Admission::Accepted => Self::Accepted,
            Admission::NonceUsed => Self::NonceUsed,
            Admission::Busy => Self::Busy,
            Admission::Invalid(reason) => Self::Invalid(reason.to_string()),
        }
    }
}

/// Submit one transfer or many
///
/// Any host takes any transfer. Submitting twice is harmless.
#[utoipa::path(
    post, path = "/v1/transfers", operation_id = "submit",
    request_body(content((Submission = "application/json"), ("application/x-postcard"))),
    responses(
        (
            status = 200,
            description = "The answers, in the format of the request.",
            content((Answers = "application/json"), ("application/x-postcard")),
        ),
        (status = 429), (status = 503),
    ),
)]
pub(super) async fn transfers(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    request: Request,
) -> Result<Response> {
    let (parts, body) = request.into_parts();
    // Room is taken as bytes arrive, whatever length was declared.
    let (mut room, mut bytes) = (api.submissions.none(caller), Some(Vec::new()));
    let take = |chunk: &[u8]| {
        let length = bytes.as_ref().map_or(0, Vec::len) + chunk.len();
        if !room.grow_to(length.saturating_sub(limits::FREE_BYTES)) {
            (room, bytes) = (api.submissions.none(caller), None);
        }
        bytes.iter_mut().for_each(|bytes| bytes.extend_from_slice(chunk));
    };
    extract::consume(body, limits::SUBMISSION_BYTES, take).await?;
    let Some(bytes) = bytes else {
        return Err(ErrorCode::Busy.because("the host has too many submissions in progress"));
    };
    let format = extract::media_type(&parts.headers, &[JSON, POSTCARD])?;
    let transfers = api.checks.run(move || decode(format, &bytes)).await??;
    let ids: Vec<_> = transfers.iter().map(Transfer::id).collect();

    let answers = admit(&api, caller, transfers).await?;
    api.metrics.count_answers(&answers);
    let busy = answers.iter().filter(|answer| **answer == Answer::Busy).count();
    if busy > 0 && busy == answers.len() {
        return Err(ErrorCode::Busy.because(
            "the pool of the sender's shard is full or closed to this sender, or the host is \
             overloaded or starting",
        ));
    }
    let retry = (busy > 0).then_some([(header::RETRY_AFTER, RETRY_AFTER_SECONDS)]);
    if format == POSTCARD {
        let body = wire::encode(&answers);
        return Ok((retry, [(header::CONTENT_TYPE, POSTCARD)], body).into_response());
    }
    let answers = ids.into_iter().zip(answers).map(|(id, answer)| {
        let status = answer.name();
        let reason = if let Answer::Invalid(reason) = answer { Some(reason) } else { None };
        JsonAnswer { id, status, reason }
    });
    Ok((retry, Json(Answers { answers: answers.collect() })).into_response())
}

pub(super) fn decode(format: &str, bytes: &[u8]) -> Result<Vec<Transfer>> {
    let transfers = if format == POSTCARD {
        wire::decode(bytes).map_err(|reason| ErrorCode::Malformed.because(reason))?
    } else if bytes.trim_ascii_start().starts_with(b"[") {
        extract::from_json(bytes)?
    } else {
        vec![extract::from_json(bytes)?]
    };
    match transfers.len() {
        ..=limits::MAX_TRANSFERS => Ok(transfers),
        count => Err(ErrorCode::TooLarge.because(format!(
            "the body holds {count} transfers, and the limit is {}",
            limits::MAX_TRANSFERS
        ))),
    }
}

/// Checks signatures off the actor thread. A host that has lately turned transfers away is first
/// asked which it has room for, at the cost of a second wait for that thread.
async fn admit(api: &Api, caller: Caller, transfers: Vec<Transfer>) -> Result<Vec<Answer>> {
    let closed = match api.is_crowded() {
        true => api.host.is_busy_for(transfers.clone()).await?,
        false => vec![false; transfers.len()],
    };
    let open: Vec<_> = transfers
        .into_iter()
        .zip(&closed)
        .filter_map(|(one, closed)| (!closed).then_some(one))
        .collect();

    let mut admissions = Vec::new().into_iter();
    if !open.is_empty() {
        let scheme = api.host.genesis().scheme;
        let verify = move || {
            Transfer::verify_ahead(scheme, &open);
            open
        };
        let open = api.checks.run(verify).await?;
        let modest = api.facts.params.pool_transfers as usize / limits::GREEDY_PARTS;
        let answers = match caller != Caller::Operator && api.appetites.add(caller, 0) > modest {
            true => api.host.submit_sparingly(open).await?,
            false => api.host.submit(open).await?,
        };
        api.appetites
            .add(caller, answers.iter().filter(|one| **one == Admission::Accepted).count());
        admissions = answers.into_iter();
    }
    let answer = |closed: bool| match closed {
        true => Answer::Busy,
        false => admissions.next().map_or(Answer::Busy, Answer::from),
    };
    let answers: Vec<_> = closed.into_iter().map(answer).collect();
    if answers.contains(&Answer::Busy) {
        api.note_crowding();
    }
    Ok(answers)
}

#[derive(Serialize, ToSchema)]
pub(super) struct Passed {
    node: NodeId,
}

type Accepted = (StatusCode, Json<Passed>);

/// Ask the beacon to admit a node
#[utoipa::path(
    post, path = "/v1/joins",
    request_body = Join,
    responses(
        (
            status = 202,
            description = "Passed on to the beacon. Send it again until a member \
                           table shows the result.",
            body = Passed,
        ),
        (status = 404), (status = 409), (status = 422), (status = 429), (status = 503),
    ),
)]
pub(super) async fn join(
    State(api): State<Api>,
    JsonBody(join): JsonBody<Join>,
) -> Result<Accepted> {
    request(&api, spchain_proto::Request::Join(Box::new(join))).await
}

/// Ask the beacon to retire a node
#[utoipa::path(
    post, path = "/v1/leaves",
    request_body = Leave,
    responses(
        (
            status = 202,
            description = "Passed on to the beacon. Send it again until a member \
                           table shows the result.",
            body = Passed,
        ),
        (status = 422), (status = 429), (status = 503),
    ),
)]
pub(super) async fn leave(
    State(api): State<Api>,
    JsonBody(leave): JsonBody<Leave>,
) -> Result<Accepted> {
    request(&api, spchain_proto::Request::Leave(leave)).await
}

async fn request(api: &Api, request: spchain_proto::Request) -> Result<Accepted> {
    if api.facts.params.epoch_blocks == 0 {
        let message = "this chain has no epochs (epoch_blocks is 0), so its members never change";
        return Err(ErrorCode::Refused.because(message));
    }
    // Each costs the actor thread two pairings, so they pass one at a time and leave it gaps.
    let Ok(_place) = api.waiting_requests.try_acquire() else {
        return Err(ErrorCode::Busy.because("the host has too many joins and leaves in progress"));
    };
    let mut pace = api.request_pace.lock().await;
    pace.tick().await;
    let node = request.node();
    match api.host.request(request).await? {
        Ok(()) => Ok((StatusCode::ACCEPTED, Json(Passed { node }))),
        Err(reason @ Invalid::StaleWork(_)) => Err(ErrorCode::StaleWork.because(reason)),
        Err(Invalid::TooLarge(what @ ("the number of joins" | "the number of leaves"))) => {
            Err(ErrorCode::Busy.because(format!("{what} in this epoch is at its limit")))
        }
        Err(reason @ Invalid::UnknownEpoch(_)) => Err(ErrorCode::NotFound.because(reason)),
        Err(reason) => Err(ErrorCode::Refused.because(reason)),
    }
}
