//! The pages in which search and peek answer, and their cursors.

use super::Error;
use super::build::Id;
use crate::base::size::MIB;
use crate::proto::buildyard as wire;
use prost::Message;

const DEFAULT_PAGE_SIZE: usize = 10;
const MAX_PAGE_SIZE: usize = 100;
const MAX_PAGE_BYTES: u64 = 3 * MIB;

/// The call that a page answers. Neither takes the other's cursors.
#[derive(Clone, Copy)]
pub enum Method {
    Search,
    Peek,
}

impl Method {
    fn letter(self) -> char {
        match self {
            Self::Search => 's',
            Self::Peek => 'p',
        }
    }

    /// The cursor of the page that begins with the build `id`.
    fn cursor(self, id: Id) -> String {
        format!("{}{:x}-{:x}", self.letter(), id.0, crc32fast::hash(&id.0.to_be_bytes()))
    }

    /// The build with which a cursor's page begins. `None` for the empty cursor.
    pub fn parse_cursor(self, text: &str) -> Result<Option<Id>, Error> {
        if text.is_empty() {
            return Ok(None);
        }
        let digits = text.strip_prefix(self.letter()).and_then(|rest| rest.split('-').next());
        match digits.and_then(|digits| i64::from_str_radix(digits, 16).ok()).map(Id) {
            Some(id) if self.cursor(id) == text => Ok(Some(id)),
            _ => Err(Error::Invalid("start_cursor is not a next_cursor of this method".into())),
        }
    }
}

/// A reply that is being filled.
pub struct Page {
    method: Method,
    size: usize,
    bytes: u64,
    reply: wire::Builds,
}

impl Page {
    pub fn new(method: Method, max_builds: i64) -> Result<Self, Error> {
        let size = match usize::try_from(max_builds) {
            Ok(0) => DEFAULT_PAGE_SIZE,
            Ok(size) => size.min(MAX_PAGE_SIZE),
            Err(_) => return Err(Error::Invalid("max_builds is negative".into())),
        };
        Ok(Self { method, size, bytes: 0, reply: wire::Builds::default() })
    }

    /// Adds a build. One that does not fit closes the page, and begins the next.
    pub fn add(&mut self, build: wire::Build) {
        self.bytes += build.encoded_len() as u64;
        let count = self.reply.builds.len();
        if count == 0 || (count < self.size && self.bytes <= MAX_PAGE_BYTES) {
            self.reply.builds.push(build);
        } else {
            self.close_before(Id(build.id));
        }
    }

    /// Ends the page, with a cursor for the one that begins at `next`.
    pub fn close_before(&mut self, next: Id) {
        self.reply.next_cursor = self.method.cursor(next);
    }

    pub fn is_closed(&self) -> bool {
        !self.reply.next_cursor.is_empty()
    }

    pub fn into_reply(self) -> wire::Builds {
        self.reply
    }
}

#[cfg(test)]
mod fuzz {
    use super::*;
    use crate::base::fuzzing;

    #[test]
    fn cursors() {
        let samples = [0, 0x7fe5_1234_abcd_0010, i64::MAX].map(|id| Method::Search.cursor(Id(id)));
        fuzzing::text(&samples, |text| {
            assert!(text.is_empty() || Method::Peek.parse_cursor(text).is_err() || text.starts_with('p'));
            let id = Method::Search.parse_cursor(text).ok().flatten();
            assert_eq!(id.is_some(), samples.iter().any(|sample| sample == text));
            id.is_some()
        });
    }
}
