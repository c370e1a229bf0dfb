//! The web page. Its files hold no secret, so they need no token: the page asks for one.

use axum::Router;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::routing::get;

/// Only this node's files run, nothing is sent elsewhere, and no string can become markup. The one
/// `blob:` is an invoice's QR code, which is fetched with the token.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self' blob:; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! script {
    ($name:literal) => {
        (
            concat!("/", $name),
            "text/javascript; charset=utf-8",
            include_str!(concat!("../../web/", $name)),
        )
    };
}

/// Each file's path, media type and content.
const FILES: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("../../web/index.html")),
    ("/icon.svg", "image/svg+xml", include_str!("../../web/icon.svg")),
    ("/style.css", "text/css; charset=utf-8", include_str!("../../web/style.css")),
    script!("api.js"),
    script!("dispute.js"),
    script!("dom.js"),
    script!("format.js"),
    script!("main.js"),
    script!("member.js"),
    script!("operator.js"),
    script!("till.js"),
    script!("widgets.js"),
];

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.iter().fold(Router::new(), |router, &(path, media_type, content)| {
        let headers = [(CONTENT_TYPE, media_type), (CONTENT_SECURITY_POLICY, POLICY)];
        router.route(path, get((headers, content)))
    })
}
