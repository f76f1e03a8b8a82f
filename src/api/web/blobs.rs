//! Blobs: to download, as text, and as folders.

use super::show::{self, Link, ROWS};
use super::{Answer, Page, Shown, Visit};
use crate::base::git;
use crate::base::size::{KIB, Size};
use crate::cache::{Digest, DigestFunction, Encoding, Error, Hash, Item, Part};
use crate::proto::{self, raw, reapi};
use http::{HeaderValue, header};
use maud::{Markup, html};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tonic::Status;

const SHOWN_BYTES: u64 = 512 * KIB;

/// Tools show digests without their function.
pub fn stored(visit: &Visit, text: &str) -> Result<Digest, Status> {
    let found = Digest::readings(text)?.into_iter().find(|digest| visit.api.cache.local().contains(digest));
    let evicted = || {
        Status::not_found(format!("the blob {text} is not in the cache: it has been evicted, or was never uploaded"))
    };
    found.map(|digest| visit.api.cache.local().sized(digest)).ok_or_else(evicted)
}

pub fn evicted() -> Markup {
    html! { (show::badge("evicted")) }
}

/// The end of a blob, as a terminal would show it.
pub async fn tail(visit: &Visit, digest: Digest, most: u64) -> Result<Markup, Error> {
    let part = Part { offset: digest.size.saturating_sub(most), limit: None, encoding: Encoding::Plain };
    let (mut download, mut data) = (visit.api.cache.local().open_part(&digest, part).await?, Vec::new());
    while let Some(piece) = download.next().await? {
        data.extend_from_slice(&piece);
    }
    Ok(html! {
        @if data.contains(&0) { (show::nothing("It is not text.")) } @else {
            @if digest.size > most { p.faint { "This is the last " (Size(most)) " of " (Size(digest.size)) "." } }
            (show::console(&String::from_utf8_lossy(&data)))
        }
    })
}

pub async fn text(visit: &Visit, digest: &str) -> Shown {
    let (digest, name) =
        (stored(visit, digest)?, Some(visit.parameter("name")).filter(|name| !name.is_empty()).unwrap_or("Blob"));
    let content = html! {
        h1 { (name) }
        p.byline { span.mono { (digest) } span { (Size(digest.size)) } a href=(Link::digest("blobs", digest).with("name", name)) { "Download" } }
        (tail(visit, digest, SHOWN_BYTES).await?)
    };
    Ok(Page::new(name, "builds", content).into())
}

pub async fn download(visit: &Visit, digest: &str) -> Shown {
    let digest = stored(visit, digest)?;
    let reply = crate::api::http::get_item(&visit.api, Item::Blob(digest), &visit.head).await;
    let mut response = reply.unwrap_or_else(|failure| failure.into_response("GET /ui"));
    let name = visit
        .parameter("name")
        .rsplit('/')
        .next()
        .filter(|name| !name.is_empty())
        .map_or(digest.hash.hex(), String::from);
    let disposition = format!("attachment; filename*=UTF-8''{}", utf8_percent_encode(&name, NON_ALPHANUMERIC));
    response
        .headers_mut()
        .extend(HeaderValue::from_str(&disposition).ok().map(|value| (header::CONTENT_DISPOSITION, value)));
    Ok(Answer::Other(response))
}

pub enum Entry {
    File {
        digest: Digest,
        is_executable: bool,
    },
    Link(String),
    /// With its page, unless it has been evicted.
    Folder(Option<Link>),
}

impl Entry {
    pub fn folder(visit: &Visit, page: &str, digest: Digest, path: &str) -> Self {
        Self::Folder(visit.api.cache.local().contains(&digest).then(|| Link::digest(page, digest).with("path", path)))
    }
}

pub fn listing(visit: &Visit, entries: &[(String, Entry)]) -> Markup {
    let rows = html! {
        @for (name, entry) in entries { tr { @match entry {
            Entry::Folder(Some(link)) => { td.wide.mono { a href=(link) { (name) "/" } } td {} td {} }
            Entry::Folder(None) => { td.wide.mono { (name) "/" } td {} td { (evicted()) } }
            Entry::Link(target) => { td.wide.mono { (name) " → " (target) } td {} td {} }
            Entry::File { digest, is_executable } => {
                @let (digest, is_there) = (visit.api.cache.local().sized(*digest), visit.api.cache.local().contains(digest));
                td.wide.mono {
                    @if is_there { a href=(Link::digest("text", digest).with("name", name)) { (name) } } @else { (name) }
                    @if *is_executable { " " span.faint { "executable" } }
                }
                td.number { (Size(digest.size)) }
                td { @if is_there { a href=(Link::digest("blobs", digest).with("name", name)) { "Download" } } @else { (evicted()) } }
            }
        } } }
    };
    if entries.is_empty() {
        show::nothing("There is nothing in it.")
    } else {
        show::table(&["Name", "#Size", "Content"], rows)
    }
}

fn entries_of(
    function: DigestFunction,
    directory: reapi::Directory,
    folder: impl Fn(Digest, &str) -> Entry,
) -> Vec<(String, Entry)> {
    let digest = |wire: Option<reapi::Digest>| Digest::from_wire(Some(function), &wire?).ok();
    let folders =
        directory.directories.into_iter().filter_map(|it| Some((folder(digest(it.digest)?, &it.name), it.name)));
    let files = directory
        .files
        .into_iter()
        .filter_map(|it| Some((Entry::File { digest: digest(it.digest)?, is_executable: it.is_executable }, it.name)));
    let links = directory.symlinks.into_iter().map(|it| (Entry::Link(it.target), it.name));
    folders.chain(files).chain(links).map(|(entry, name)| (name, entry)).collect()
}

fn not_a(what: &str, digest: Digest) -> Error {
    Error::Invalid(format!("blob {digest} is not a {what}"))
}

/// What is in a Directory or a native tree, which lies at `path`.
pub async fn entries(visit: &Visit, digest: Digest, path: &str) -> Result<Vec<(String, Entry)>, Error> {
    let folder = |child, name: &str| Entry::folder(visit, "trees", child, &format!("{path}{name}/"));
    if digest.hash.is_native_tree() {
        let entries = visit.api.cache.local().read_native_tree(&digest).await?.into_iter().map(
            |git::Entry { name, mode, id }| {
                let (name, digest) =
                    (String::from_utf8_lossy(&name).into_owned(), Digest::without_size(Hash::native(mode.kind(), id)));
                let file = Entry::File { digest, is_executable: mode == git::Mode::Executable };
                (name.clone(), if mode == git::Mode::Tree { folder(digest, &name) } else { file })
            },
        );
        return Ok(entries.collect());
    }
    let directory = proto::decode_nested(visit.api.cache.local().read_message(&digest).await?.0)
        .map_err(|_| not_a("Directory", digest))?;
    Ok(entries_of(digest.hash.function(), directory, folder))
}

fn folder_page(visit: &Visit, digest: Digest, entries: &[(String, Entry)]) -> Shown {
    let (from, path) = ((visit.number("from") as usize).min(entries.len()), visit.parameter("path"));
    let (name, to) = (if path.is_empty() { "Folder" } else { path }, entries.len().min(from + ROWS as usize));
    let content = html! {
        h1.mono { (name) }
        p.byline { span.mono { (digest) } }
        (listing(visit, &entries[from..to])) (show::pager(visit, to < entries.len()))
    };
    Ok(Page::new(name, "builds", content).into())
}

pub async fn folder(visit: &Visit, digest: &str) -> Shown {
    let digest = stored(visit, digest)?;
    folder_page(visit, digest, &entries(visit, digest, visit.parameter("path")).await?)
}

/// A folder within a Tree message: the root, or the one whose hash is the parameter `at`.
pub async fn output_tree(visit: &Visit, digest: &str) -> Shown {
    let tree = stored(visit, digest)?;
    let ((data, _memory), function, at) =
        (visit.api.cache.local().read_message(&tree).await?, tree.hash.function(), visit.parameter("at").to_owned());
    let find = move || {
        let raw::Tree { root, children } = proto::decode(data).ok()?;
        let found = if at.is_empty() {
            root
        } else {
            children.into_iter().find(|child| Digest::of(function, child).hash.hex() == at)?
        };
        proto::decode_nested(found).ok()
    };
    let directory =
        crate::base::background::blocking(find).await.ok_or_else(|| not_a("Tree with that folder", tree))?;
    let folder = |child: Digest, name: &str| {
        let path = format!("{}{name}/", visit.parameter("path"));
        Entry::Folder(Some(Link::digest("outputs", tree).with("at", child.hash.hex()).with("path", path)))
    };
    folder_page(visit, tree, &entries_of(function, directory, folder))
}
