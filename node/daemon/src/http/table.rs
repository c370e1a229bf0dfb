//! The route table. One entry gives both a handler and its part of the OpenAPI document.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arktower_api::{Error, ErrorKind};
use axum::extract::{FromRequestParts, Query, RawPathParams, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, on};
use axum::{Json, Router};
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde::Serialize;
use serde_json::{Value, json};

use super::guard::Access;
use super::input::{Call, Description, Input};
use super::{Failure, Guard, invalid, page};
use crate::engine::{Answer, Engine, Handle};

const BODY_TIMEOUT: Duration = Duration::from_secs(60);

/// Every answer carries these, unless its handler has set them.
const HEADERS: [(header::HeaderName, &str); 4] = [
    (header::CACHE_CONTROL, "no-store"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::CONTENT_SECURITY_POLICY, "default-src 'none'; frame-ancestors 'none'"),
];

#[derive(Clone, Copy)]
pub(super) struct Route {
    is_post: bool,
    access: Access,
    path: &'static str,
    summary: &'static str,
}

pub(super) const fn get(path: &'static str, summary: &'static str) -> Route {
    Route { is_post: false, access: Access::Owner, path, summary }
}

pub(super) const fn post(path: &'static str, summary: &'static str) -> Route {
    Route { is_post: true, ..get(path, summary) }
}

impl Route {
    /// It needs no token. Other origins and host names are still refused.
    pub(super) const fn public(self) -> Self {
        Self { access: Access::Anyone, ..self }
    }

    /// The limited token will do.
    pub(super) const fn limited(self) -> Self {
        Self { access: Access::Limited, ..self }
    }
}

pub(crate) struct Routes {
    router: Router<Arc<Guard>>,
    paths: BTreeMap<&'static str, BTreeMap<&'static str, Value>>,
    schemas: SchemaGenerator,
}

impl Routes {
    pub(super) fn new() -> Self {
        let mut settings = SchemaSettings::draft2020_12();
        settings.definitions_path = "/components/schemas".into();
        Self { router: Router::new(), paths: BTreeMap::new(), schemas: settings.into_generator() }
    }

    /// Adds a route that is one call on the engine's thread, and returns JSON.
    pub(super) fn call<E: Engine, I: Input, O: Serialize + JsonSchema + Send + 'static>(
        &mut self,
        engine: &Handle<E>,
        route: Route,
        work: impl Fn(&mut E, I) -> Answer<O> + Copy + Send + Sync + 'static,
    ) {
        let (engine, content) = (engine.clone(), self.json::<O>());
        self.add(route, content, move |input| {
            let engine = engine.clone();
            async move { engine.call(move |engine| work(engine, input)).await.map(Json) }
        });
    }

    /// The content of a response that is a `T`.
    pub(super) fn json<T: JsonSchema>(&mut self) -> Value {
        json!({ "application/json": { "schema": self.schemas.subschema_for::<T>() } })
    }

    /// Adds any route. `content` describes its response.
    pub(super) fn add<I: Input, R: IntoResponse, F: Future<Output = Answer<R>> + Send>(
        &mut self,
        route: Route,
        content: Value,
        handler: impl Fn(I) -> F + Clone + Send + Sync + 'static,
    ) {
        let mut description = Description::default();
        I::describe(&mut description, &mut self.schemas);
        self.describe(route, description, content);
        let serve = move |State(guard): State<Arc<Guard>>, request: Request| async move {
            guard.check_token(request.headers(), route.access)?;
            let input = I::read(&receive(request, I::MAX_BYTES, I::QUERY).await?)?;
            Ok::<_, Failure>(handler(input).await?.into_response())
        };
        let method = if route.is_post { MethodFilter::POST } else { MethodFilter::GET };
        self.router = std::mem::take(&mut self.router).route(route.path, on(method, serve));
    }

    fn describe(&mut self, route: Route, description: Description, content: Value) {
        let Description { mut parameters, body } = description;
        let named =
            route.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        parameters.extend(named.map(|name| {
            json!({ "in": "path", "name": name, "required": true, "schema": { "type": "string" } })
        }));
        let method = if route.is_post { "post" } else { "get" };
        let words =
            route.path.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        let name: Vec<_> = [method].into_iter().chain(words.skip(1)).collect();
        let responses = json!({
            "200": { "description": "Success.", "content": content },
            "default": { "description": "Failure.", "content": self.json::<Error>() },
        });
        let mut operation = BTreeMap::from([
            ("operationId", json!(name.join("_"))),
            ("summary", json!(route.summary)),
            ("parameters", json!(parameters)),
            ("responses", responses),
        ]);
        if let Some(schema) = body {
            let content = json!({ "application/json": { "schema": schema } });
            operation.insert("requestBody", json!({ "required": true, "content": content }));
        }
        operation.extend(match route.access {
            Access::Anyone => Some(("security", json!([]))),
            Access::Limited => {
                Some(("security", json!([{ "token": [] }, { "limited-token": [] }])))
            }
            Access::Owner => None,
        });
        self.paths.entry(route.path).or_default().insert(method, json!(operation));
    }

    pub(crate) fn into_router(mut self, guard: Guard) -> Router {
        let route = get("/v1/openapi.json", "This document.");
        let content = self.json::<Value>();
        self.describe(route, Description::default(), content.clone());
        let bearer = json!({ "type": "http", "scheme": "bearer" });
        let document = json!({
            "openapi": "3.1.0",
            "info": { "title": "arktower", "version": env!("CARGO_PKG_VERSION") },
            "security": [{ "token": [] }],
            "paths": self.paths,
            "components": {
                "schemas": self.schemas.definitions(),
                "securitySchemes": { "token": bearer, "limited-token": bearer },
            },
        });
        let document = Arc::new(document);
        self.add(route, content, move |()| std::future::ready(Ok(Json(document.clone()))));

        let guard = Arc::new(guard);
        let no_route = async || {
            let message = "this node has no such route: a member and an operator take different \
                           commands, so check the data folder, or see /v1/openapi.json";
            Failure::from(Error::new(ErrorKind::NotFound, message))
        };
        let no_method = async || {
            let message = "this route takes another method; see /v1/openapi.json";
            Failure::new(StatusCode::METHOD_NOT_ALLOWED, ErrorKind::Invalid, message)
        };
        let router = self.router.merge(page::routes());
        let router = router.fallback(no_route).method_not_allowed_fallback(no_method);
        router.layer(from_fn_with_state(guard.clone(), screen)).with_state(guard)
    }
}

async fn screen(State(guard): State<Arc<Guard>>, request: Request, next: Next) -> Response {
    let mut response = match guard.check_site(request.headers()) {
        Ok(()) => next.run(request).await,
        Err(failure) => failure.into_response(),
    };
    for (name, value) in HEADERS {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

async fn receive(request: Request, max_bytes: usize, known: &[&str]) -> Result<Call, Failure> {
    let (mut parts, body) = request.into_parts();
    let parameters = RawPathParams::from_request_parts(&mut parts, &()).await.map_err(invalid)?;
    let id = parameters.iter().map(|(_, value)| value).collect();
    let Query::<Vec<(String, String)>>(query) = Query::try_from_uri(&parts.uri).map_err(invalid)?;
    if query.iter().any(|(name, _)| !known.contains(&name.as_str())) {
        let takes = if known.is_empty() { "none".to_owned() } else { known.join(" and ") };
        return Err(invalid(format!("unknown query parameter; this route takes {takes}")).into());
    }
    match tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(body, max_bytes)).await {
        Ok(Ok(body)) => Ok(Call { id, query, headers: parts.headers, body }),
        Ok(Err(_)) => {
            let message = format!("the body is cut off, or over this route's {max_bytes} bytes");
            Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, ErrorKind::Invalid, message))
        }
        Err(_) => {
            let message = "the body took over a minute to arrive; send it again";
            Err(Failure::new(StatusCode::REQUEST_TIMEOUT, ErrorKind::Unavailable, message))
        }
    }
}
