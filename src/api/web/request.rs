//! One request for a page, and its query's parameters.

use super::link::Link;
use crate::access::{Caller, Peer};
use crate::api::Api;
use crate::insight::{Insight, Window};
use http::request::Parts;
use std::sync::Arc;

/// How many rows of a list one page shows.
pub const ROWS_PER_PAGE: u64 = 100;

/// How the browser reached the daemon.
#[derive(Clone, Copy, PartialEq)]
pub enum Transport {
    Plain,
    Tls,
}

impl Transport {
    pub fn of(peer: &Peer) -> Self {
        if matches!(peer, Peer::Tls(_)) { Self::Tls } else { Self::Plain }
    }
}

/// A request from a caller who has been admitted to read.
pub struct PageRequest {
    pub api: Arc<Api>,
    pub caller: Arc<Caller>,
    pub head: Parts,
    pub transport: Transport,
    parameters: Vec<Parameter>,
}

struct Parameter {
    name: String,
    value: String,
}

impl PageRequest {
    pub fn new(api: Arc<Api>, caller: Arc<Caller>, head: Parts, transport: Transport) -> Self {
        let pairs = url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
        let parameters = pairs.into_owned().map(|(name, value)| Parameter { name, value }).collect();
        Self { api, caller, head, transport, parameters }
    }

    pub fn insight(&self) -> &Insight {
        &self.api.insight
    }

    pub fn has_parameters(&self) -> bool {
        !self.parameters.is_empty()
    }

    /// The first value of a parameter, or the empty text if it is not given.
    pub fn parameter(&self, name: &str) -> &str {
        let found = self.parameters.iter().find(|parameter| parameter.name == name);
        found.map_or("", |parameter| &parameter.value)
    }

    /// A parameter's value, or `None` if it is empty or not given.
    pub fn optional_parameter(&self, name: &str) -> Option<&str> {
        Some(self.parameter(name)).filter(|value| !value.is_empty())
    }

    /// A parameter as a number. It is 0 unless it is a positive number that SQLite can hold.
    pub fn number(&self, name: &str) -> u64 {
        self.parameter(name).parse::<i64>().unwrap_or(0).max(0) as u64
    }

    /// The rows of a list that the parameter `from` selects.
    pub fn window(&self) -> Window {
        Window { offset: self.number("from"), limit: ROWS_PER_PAGE }
    }

    /// A link to the same page, with one parameter changed.
    pub fn link_with(&self, name: &str, value: impl ToString) -> Link {
        let mut link = Link::from_encoded_path(self.head.uri.path());
        for parameter in &self.parameters {
            if parameter.name != name {
                link = link.with(&parameter.name, &parameter.value);
            }
        }
        link.with(name, value)
    }
}
