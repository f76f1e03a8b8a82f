//! The calls search and peek, which walk through the lists of builds.

use super::build::{Id, Phase, Role, Status};
use super::filter::BuildFilter;
use super::page::{Method, Page};
use super::reading::Build;
use super::tables::{BuildList, Tables};
use super::{Error, Queue, input};
use crate::access::{Caller, Need};
use crate::base::background::blocking;
use crate::proto::buildyard as wire;
use std::sync::Arc;

/// The steps through the lists that a search takes for one page.
const MAX_SEARCH_STEPS: usize = 20_000;

#[derive(Clone, Copy)]
enum Direction {
    NewestFirst,
    OldestFirst,
}

/// A list, and the id that was last found in it.
struct ListCursor {
    list: BuildList,
    found: Option<Id>,
}

/// A walk through the builds that are in any of some lists.
struct Union<'a> {
    tables: Tables<'a>,
    direction: Direction,
    /// A list that has ended is gone from here.
    cursors: Vec<ListCursor>,
}

impl<'a> Union<'a> {
    fn new(tables: Tables<'a>, direction: Direction, lists: impl IntoIterator<Item = BuildList>) -> Self {
        let cursors = lists.into_iter().map(|list| ListCursor { list, found: None }).collect();
        Self { tables, direction, cursors }
    }

    /// The first id from `from` on. `from` must not go back between calls.
    fn seek(&mut self, from: Id) -> Result<Option<Id>, Error> {
        for ListCursor { list, found } in &mut self.cursors {
            match self.direction {
                Direction::NewestFirst if found.is_none_or(|id| id < from) => {
                    *found = self.tables.newest(list, from)?;
                }
                Direction::OldestFirst if found.is_none_or(|id| id > from) => {
                    *found = self.tables.oldest(list, from)?;
                }
                _ => {}
            }
        }
        self.cursors.retain(|cursor| cursor.found.is_some());
        let found = self.cursors.iter().filter_map(|cursor| cursor.found);
        Ok(match self.direction {
            Direction::NewestFirst => found.min(),
            Direction::OldestFirst => found.max(),
        })
    }
}

/// A walk through the builds that can be leased, the oldest first.
pub struct FreeBuilds<'a> {
    queue: &'a Queue,
    unfinished: Union<'a>,
    from: Id,
}

impl FreeBuilds<'_> {
    pub fn next(&mut self) -> Result<Option<Build>, Error> {
        while let Some(id) = self.unfinished.seek(self.from)? {
            self.from = id.just_newer();
            if self.queue.leases.current(&id.subject()).is_none()
                && let Some(build) = self.queue.load_listed(id)?
                && build.state.phase == Phase::Free
            {
                return Ok(Some(build));
            }
        }
        Ok(None)
    }
}

/// A search that has passed its checks.
struct Search {
    tags: Vec<String>,
    /// `None` stands for all buckets.
    buckets: Option<Vec<String>>,
    only_unfinished: bool,
    filter: BuildFilter,
}

impl Search {
    /// The unions of which a build must be in every one.
    fn unions<'a>(&self, tables: Tables<'a>) -> Vec<Union<'a>> {
        let direction = Direction::NewestFirst;
        let mut unions = Vec::new();
        for tag in &self.tags {
            unions.push(Union::new(tables, direction, [BuildList::with_tag(tag)]));
        }
        if let Some(buckets) = &self.buckets {
            let list_of = if self.only_unfinished { BuildList::unfinished } else { BuildList::in_bucket };
            unions.push(Union::new(tables, direction, buckets.iter().map(|bucket| list_of(bucket))));
        }
        if unions.is_empty() {
            unions.push(Union::new(tables, direction, [BuildList::all()]));
        }
        unions
    }

    /// Fills `page` with the builds that are `from` or older. It waits for the disk.
    fn run(&self, queue: &Queue, mut from: Id, mut page: Page) -> Result<wire::Builds, Error> {
        let mut unions = self.unions(queue.tables());
        for _ in 0..MAX_SEARCH_STEPS {
            // Each union moves on to where the one before stopped, until they all agree.
            let start = from;
            for union in &mut unions {
                let Some(id) = union.seek(from)? else { return Ok(page.into_reply()) };
                from = id;
            }
            if from != start && unions.len() > 1 {
                continue;
            }
            if let Some(build) = queue.load_listed(from)?
                && self.filter.passes(&build)
            {
                page.add(queue.show(build));
                if page.is_closed() {
                    return Ok(page.into_reply());
                }
            }
            from = from.just_older();
        }
        page.close_before(from);
        Ok(page.into_reply())
    }
}

impl Queue {
    fn require_role_in_all(&self, caller: &Caller, buckets: &[String], role: Role) -> Result<(), Error> {
        input::batch(buckets.len())?;
        for name in buckets {
            input::bucket(name)?;
            self.buckets.require(caller, name, role)?;
        }
        Ok(())
    }

    /// Checks the caller's role in `buckets`, and returns those of them that are not paused.
    pub(super) fn open_buckets(&self, caller: &Caller, buckets: &[String], role: Role) -> Result<Vec<String>, Error> {
        if buckets.is_empty() {
            return Err(Error::Invalid("no bucket is given".into()));
        }
        self.require_role_in_all(caller, buckets, role)?;
        let paused = self.paused.lock();
        Ok(buckets.iter().filter(|name| !paused.contains(*name)).cloned().collect())
    }

    /// The builds of these buckets that can be leased, and are `from` or newer.
    pub(super) fn free_builds(&self, buckets: &[String], from: Id) -> FreeBuilds<'_> {
        let lists = buckets.iter().map(|name| BuildList::unfinished(name));
        FreeBuilds { queue: self, unfinished: Union::new(self.tables(), Direction::OldestFirst, lists), from }
    }

    pub async fn peek(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::PeekRequest,
    ) -> Result<wire::Builds, Error> {
        let buckets = self.open_buckets(caller, &request.bucket, Role::Reader)?;
        let mut page = Page::new(Method::Peek, request.max_builds)?;
        let from = Method::Peek.parse_cursor(&request.start_cursor)?.unwrap_or(Id::OLDEST);
        let queue = self.clone();
        blocking(move || {
            let mut free_builds = queue.free_builds(&buckets, from);
            while !page.is_closed()
                && let Some(build) = free_builds.next()?
            {
                page.add(queue.show(build));
            }
            Ok(page.into_reply())
        })
        .await
    }

    pub async fn search(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::SearchRequest,
    ) -> Result<wire::Builds, Error> {
        self.require_role_in_all(caller, &request.bucket, Role::Reader)?;
        input::tag_filter(&request.tag)?;
        let filter = BuildFilter::parse(&request)?;
        let page = Page::new(Method::Search, request.max_builds)?;
        let from = Method::Search.parse_cursor(&request.start_cursor)?.unwrap_or(Id::NEWEST);
        let only_unfinished =
            !request.status.is_empty() && !request.status.eq_ignore_ascii_case(Status::Completed.word());
        let buckets = if !request.bucket.is_empty() {
            Some(request.bucket)
        } else if !caller.permissions.meet(Need::Admin) {
            Some(self.buckets.readable(caller))
        } else if only_unfinished {
            // Only buckets have lists of unfinished builds.
            Some(self.depths.buckets())
        } else {
            None
        };
        let search = Search { tags: request.tag, buckets, only_unfinished, filter };
        let permit = self.searches.clone().acquire_owned().await;
        let queue = self.clone();
        blocking(move || {
            let _permit = permit;
            search.run(&queue, from, page)
        })
        .await
    }
}
