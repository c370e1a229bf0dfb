//! Who may call: a token's holder, under this node's own name, and from no other site.

use std::net::IpAddr;

use arktower_api::{Error, ErrorKind};
use axum::http::header::{AUTHORIZATION, HOST, ORIGIN};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::Failure;
use crate::Config;

/// Whom a route serves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Anyone,
    /// The holder of either token. Such a route cannot spend.
    Limited,
    Owner,
}

pub(crate) struct Guard {
    token: Zeroizing<String>,
    limited_token: Zeroizing<String>,
    hosts: Vec<String>,
    allow_remote: bool,
}

impl Guard {
    pub(crate) fn new(
        config: &Config,
        token: Zeroizing<String>,
        limited_token: Zeroizing<String>,
    ) -> Self {
        Self {
            token,
            limited_token,
            hosts: config.list("api.hosts"),
            allow_remote: config.is_on("api.allow_remote"),
        }
    }

    /// A page in the user's browser can reach loopback: openly, with its own origin, or by pointing
    /// its own host name at 127.0.0.1.
    pub(super) fn check_site(&self, headers: &HeaderMap) -> Result<(), Failure> {
        let refuse =
            |message| Err(Failure::new(StatusCode::FORBIDDEN, ErrorKind::Unauthorized, message));
        let host = headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
        if !self.answers_to(host) {
            return refuse(
                "the API does not answer to this host name; use 127.0.0.1, or add the name to api.hosts",
            );
        }
        let is_own = |origin: &str| match origin.split_once("://") {
            Some(("http" | "https", site)) => site.eq_ignore_ascii_case(host),
            _ => false,
        };
        if !headers.get_all(ORIGIN).iter().all(|origin| origin.to_str().is_ok_and(is_own)) {
            return refuse("the API refuses pages of another origin; call it from your server");
        }
        Ok(())
    }

    fn answers_to(&self, host: &str) -> bool {
        let Ok(authority) = host.parse::<Authority>() else { return false };
        let name = authority.host().to_ascii_lowercase();
        let is_known = match name.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(ip) => ip.is_loopback() || self.allow_remote,
            Err(_) => name == "localhost",
        };
        !host.contains('@') && (is_known || self.hosts.contains(&name))
    }

    pub(super) fn check_token(&self, headers: &HeaderMap, access: Access) -> Result<(), Failure> {
        if access == Access::Anyone {
            return Ok(());
        }
        let header = headers.get(AUTHORIZATION).and_then(|header| header.to_str().ok());
        let message = match header.and_then(|header| header.split_once(' ')) {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => {
                let is = |known: &str| bool::from(token.trim().as_bytes().ct_eq(known.as_bytes()));
                if is(&self.token) || (access == Access::Limited && is(&self.limited_token)) {
                    return Ok(());
                }
                if is(&self.limited_token) {
                    let message = "the limited token serves invoices, events and metrics only; use \
                                   the file `token` of the data folder";
                    return Err(Failure::new(
                        StatusCode::FORBIDDEN,
                        ErrorKind::Unauthorized,
                        message,
                    ));
                }
                "the token is wrong; use the one in the file `token` of this node's data folder"
            }
            _ => "send `Authorization: Bearer TOKEN`, with the file `token` of the data folder",
        };
        Err(Error::new(ErrorKind::Unauthorized, message).into())
    }
}
