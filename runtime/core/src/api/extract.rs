//! Reading requests. axum's own extractors refuse in plain text; these refuse in JSON.

use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, header};
use futures_util::StreamExt;
use serde::de::DeserializeOwned;

use super::error::{ErrorBody, ErrorCode, Result};
use super::{JSON, limits};

pub(super) struct Path<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Path<T> {
    type Rejection = ErrorBody;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let path = axum::extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0)).map_err(|why| ErrorCode::Malformed.because(why.body_text()))
    }
}

pub(super) struct Query<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = ErrorBody;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query
            .map(|query| Self(query.0))
            .map_err(|why| ErrorCode::Malformed.because(why.body_text()))
    }
}

pub(super) struct JsonBody<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for JsonBody<T> {
    type Rejection = ErrorBody;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        let (parts, body) = request.into_parts();
        let bytes = read(body, limits::BODY_BYTES).await?;
        media_type(&parts.headers, &[JSON])?;
        from_json(&bytes).map(Self)
    }
}

/// The error names the field, the line and the column.
pub(super) fn from_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let json = axum::Json::from_bytes(bytes);
    json.map(|json| json.0).map_err(|why| ErrorCode::Malformed.because(why.body_text()))
}

/// The body's type, if it is one of `known`. A browser cannot send these across origins unasked.
pub(super) fn media_type(headers: &HeaderMap, known: &[&'static str]) -> Result<&'static str> {
    let value = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let found = value.and_then(|value| value.split(';').next()).unwrap_or_default().trim();
    known.iter().copied().find(|name| name.eq_ignore_ascii_case(found)).ok_or_else(|| {
        let message = format!("Content-Type is {found:?}, and must be {}", known.join(" or "));
        ErrorCode::UnsupportedMediaType.because(message)
    })
}

pub(super) async fn read(body: Body, limit: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    consume(body, limit, |chunk| bytes.extend_from_slice(chunk)).await?;
    Ok(bytes)
}

/// Reads to the end even past the limit: a client that is still sending would see a reset in place
/// of the answer. The request's time limit bounds that.
pub(super) async fn consume(body: Body, limit: usize, mut take: impl FnMut(&[u8])) -> Result<()> {
    let (mut chunks, mut length) = (body.into_data_stream(), 0usize);
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk
            .map_err(|why| ErrorCode::Malformed.because(format!("the body broke off: {why}")))?;
        length = length.saturating_add(chunk.len());
        if length <= limit {
            take(&chunk);
        }
    }
    if length > limit {
        let message = format!("the body has {length} bytes, and the limit is {limit}");
        return Err(ErrorCode::TooLarge.because(message));
    }
    Ok(())
}
