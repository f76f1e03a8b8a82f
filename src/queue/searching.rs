//! search and peek: walks through the lists of ids.

use super::build::{CancelationReason, Ending, FailureReason, Id, Phase, Role, Status, Verdict};
use super::reading::Build;
use super::tables::BuildList;
use super::{Error, Queue, input};
use crate::access::{Caller, Need};
use crate::base::background::blocking;
use crate::base::size::MIB;
use crate::proto::buildyard as wire;
use prost::Message;
use std::sync::Arc;

const DEFAULT_PAGE: usize = 10;
const LARGEST_PAGE: usize = 100;
const PAGE_BYTES: u64 = 3 * MIB;
/// The steps through the lists for one page.
const EFFORT: usize = 20_000;
const SEARCH: char = 's';
const PEEK: char = 'p';

/// The ids that are in any of some lists.
struct Union<'a> {
    queue: &'a Queue,
    /// Each list, and what was last found in it. A list that has ended is gone.
    lists: Vec<(BuildList, Option<Id>)>,
}

impl<'a> Union<'a> {
    fn new(queue: &'a Queue, lists: impl IntoIterator<Item = BuildList>) -> Self {
        Self { queue, lists: lists.into_iter().map(|list| (list, None)).collect() }
    }

    /// The first from `from` on. Calls must go in one direction.
    fn seek(&mut self, from: Id, oldest_first: bool) -> Result<Option<Id>, Error> {
        let tables = self.queue.tables();
        for (list, head) in &mut self.lists {
            if head.is_none_or(|head| if oldest_first { head > from } else { head < from }) {
                *head = if oldest_first { tables.oldest(list, from)? } else { tables.newest(list, from)? };
            }
        }
        self.lists.retain(|(_, head)| head.is_some());
        let heads = self.lists.iter().filter_map(|(_, head)| *head);
        Ok(if oldest_first { heads.max() } else { heads.min() })
    }
}

/// What can be leased, oldest first.
pub struct FreeBuilds<'a> {
    unfinished: Union<'a>,
    from: Id,
}

impl FreeBuilds<'_> {
    pub fn next(&mut self) -> Result<Option<Build>, Error> {
        let queue = self.unfinished.queue;
        while let Some(id) = self.unfinished.seek(self.from, true)? {
            self.from = Id(id.0 - 1);
            if queue.leases.current(&id.subject()).is_none()
                && let Some(build) = queue.load_listed(id)?.filter(|build| build.progress.phase == Phase::Free)
            {
                return Ok(Some(build));
            }
        }
        Ok(None)
    }
}

/// A cursor is the id of the first build of its page.
fn cursor(kind: char, id: Id) -> String {
    format!("{kind}{:x}-{:x}", id.0, crc32fast::hash(&id.0.to_be_bytes()))
}

fn parse_cursor(kind: char, text: &str) -> Result<Option<Id>, Error> {
    let id = text.strip_prefix(kind).and_then(|rest| i64::from_str_radix(rest.split('-').next()?, 16).ok()).map(Id);
    match id.filter(|&id| cursor(kind, id) == text) {
        None if !text.is_empty() => Err(Error::Invalid("start_cursor is not a next_cursor of this method".into())),
        id => Ok(id),
    }
}

struct Page {
    kind: char,
    size: usize,
    bytes: u64,
    reply: wire::Builds,
}

impl Page {
    fn new(kind: char, max_builds: i64) -> Result<Self, Error> {
        let size = usize::try_from(max_builds).map_err(|_| Error::Invalid("max_builds is negative".into()))?;
        Ok(Self {
            kind,
            size: if size == 0 { DEFAULT_PAGE } else { size.min(LARGEST_PAGE) },
            bytes: 0,
            reply: Default::default(),
        })
    }

    /// Returns false if the build begins the next page instead.
    fn add(&mut self, build: wire::Build) -> bool {
        self.bytes += build.encoded_len() as u64;
        let fits = self.reply.builds.is_empty() || self.reply.builds.len() < self.size && self.bytes <= PAGE_BYTES;
        if fits {
            self.reply.builds.push(build);
        } else {
            self.reply.next_cursor = cursor(self.kind, Id(build.id));
        }
        fits
    }
}

/// The filters that no list answers.
pub fn filter(request: &wire::SearchRequest) -> Result<impl Fn(&Build) -> bool + Send + use<>, Error> {
    fn allows<T: PartialEq>(wanted: Option<T>, actual: Option<T>) -> bool {
        wanted.is_none() || wanted == actual
    }
    let is_incomplete = request.status.eq_ignore_ascii_case("INCOMPLETE");
    let (status, verdict) =
        (if is_incomplete { None } else { Status::parse(&request.status)? }, Verdict::parse(&request.result)?);
    let (failure, cancelation) =
        (FailureReason::parse(&request.failure_reason)?, CancelationReason::parse(&request.cancelation_reason)?);
    let created = request.creation_ts_low.map_or(0, input::milliseconds)
        ..request.creation_ts_high.map_or(u64::MAX, input::milliseconds);
    let (creator, &wire::SearchRequest { retry_of, canary, include_experimental, .. }) =
        (input::identity(&request.created_by), request);
    Ok(move |Build { progress, request, .. }: &Build| {
        let ending = progress.phase.ending();
        !(is_incomplete && ending.is_some())
            && allows(status, Some(progress.phase.status()))
            && allows(verdict, ending.map(Ending::verdict))
            && allows(failure, ending.and_then(Ending::failure_reason))
            && allows(cancelation, ending.and_then(Ending::cancelation_reason))
            && allows(retry_of.map(Id), request.retry_of)
            && allows(canary, Some(progress.is_canary))
            && created.contains(&progress.created_ms)
            && (creator.is_empty() || creator == request.created_by)
            && (include_experimental || !request.is_experimental)
    })
}

impl Queue {
    fn require_all(&self, caller: &Caller, buckets: &[String], role: Role) -> Result<(), Error> {
        input::batch(buckets.len())?;
        buckets.iter().try_for_each(|name| input::bucket(name).and_then(|()| self.buckets.require(caller, name, role)))
    }

    /// Those of `buckets` that are not paused.
    pub(super) fn open_buckets(&self, caller: &Caller, buckets: &[String], role: Role) -> Result<Vec<String>, Error> {
        if buckets.is_empty() {
            return Err(Error::Invalid("no bucket is given".into()));
        }
        self.require_all(caller, buckets, role)?;
        let paused = self.paused.lock();
        Ok(buckets.iter().filter(|name| !paused.contains(*name)).cloned().collect())
    }

    pub(super) fn free_builds(&self, buckets: &[String], from: Id) -> FreeBuilds<'_> {
        FreeBuilds { unfinished: Union::new(self, buckets.iter().map(|name| BuildList::unfinished(name))), from }
    }

    pub async fn peek(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::PeekRequest,
    ) -> Result<wire::Builds, Error> {
        let (buckets, queue) = (self.open_buckets(caller, &request.bucket, Role::Reader)?, self.clone());
        let (mut page, from) = (Page::new(PEEK, request.max_builds)?, parse_cursor(PEEK, &request.start_cursor)?);
        blocking(move || {
            let mut free = queue.free_builds(&buckets, from.unwrap_or(Id(i64::MAX)));
            while free.next()?.is_some_and(|build| page.add(queue.show(build, false))) {}
            Ok(page.reply)
        })
        .await
    }

    pub async fn search(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::SearchRequest,
    ) -> Result<wire::Builds, Error> {
        self.require_all(caller, &request.bucket, Role::Reader)?;
        input::tag_filter(&request.tag)?;
        let (passes, mut page) = (filter(&request)?, Page::new(SEARCH, request.max_builds)?);
        let mut from = parse_cursor(SEARCH, &request.start_cursor)?.unwrap_or(Id(0));
        let is_unfinished =
            !request.status.is_empty() && !request.status.eq_ignore_ascii_case(Status::Completed.word());
        // `None` stands for all.
        let buckets = match &request.bucket[..] {
            [] if caller.permissions.meet(Need::Admin) => is_unfinished.then(|| self.depths.buckets()),
            [] => Some(self.buckets.readable(caller)),
            named => Some(named.to_vec()),
        };
        let (turn, queue) = (self.searches.clone().acquire_owned().await, self.clone());
        blocking(move || {
            let _turn = turn;
            let mut unions: Vec<_> =
                request.tag.iter().map(|tag| Union::new(&queue, [BuildList::with_tag(tag)])).collect();
            match &buckets {
                Some(names) => unions.push(Union::new(
                    &queue,
                    names.iter().map(|name| {
                        if is_unfinished { BuildList::unfinished(name) } else { BuildList::in_bucket(name) }
                    }),
                )),
                None if unions.is_empty() => unions.push(Union::new(&queue, [BuildList::all()])),
                None => {}
            }
            for _ in 0..EFFORT {
                // Each list moves on to where the one before stopped, until they all agree.
                let start = from;
                for union in &mut unions {
                    let Some(id) = union.seek(from, false)? else { return Ok(page.reply) };
                    from = id;
                }
                if from == start || unions.len() == 1 {
                    if queue.load_listed(from)?.filter(&passes).is_some_and(|build| !page.add(queue.show(build, false)))
                    {
                        return Ok(page.reply);
                    }
                    from = Id(from.0 + 1);
                }
            }
            Ok(wire::Builds { next_cursor: cursor(SEARCH, from), ..page.reply })
        })
        .await
    }
}

#[cfg(test)]
mod fuzz {
    use super::*;
    use crate::base::fuzzing;

    #[test]
    fn cursors() {
        let samples = [0, 0x7fe5_1234_abcd_0010, i64::MAX].map(|id| cursor(SEARCH, Id(id)));
        fuzzing::text(&samples, |text| {
            assert!(text.is_empty() || parse_cursor(PEEK, text).is_err() || text.starts_with(PEEK));
            let id = parse_cursor(SEARCH, text).ok().flatten();
            assert_eq!(id.is_some(), samples.iter().any(|sample| sample == text));
            id.is_some()
        });
    }
}
