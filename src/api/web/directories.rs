//! A directory in the cache. The cache does not know a directory's path, so links carry it in the parameter `path`.

use super::layout::Section;
use super::link::Link;
use super::{Page, PageRequest, PageResult, blobs, widgets};
use crate::base::size::Size;
use crate::insight::{DirectoryEntry, DirectoryRef, EntryKind};
use maud::{Markup, html};

/// A Directory message or a native tree.
pub async fn directory_page(request: &PageRequest, digest: &str) -> PageResult {
    let digest = request.insight().find_blob(digest)?;
    listing_page(request, &DirectoryRef::Blob(digest)).await
}

/// A directory within a Tree message: the one whose hash is the parameter `at`, or else the root.
pub async fn output_tree_page(request: &PageRequest, digest: &str) -> PageResult {
    let tree = request.insight().find_blob(digest)?;
    let directory = match request.optional_parameter("at") {
        Some(hash) => DirectoryRef::TreeChild { tree, hash: hash.into() },
        None => DirectoryRef::TreeRoot(tree),
    };
    listing_page(request, &directory).await
}

async fn listing_page(request: &PageRequest, directory: &DirectoryRef) -> PageResult {
    let listing = request.insight().directory(directory, request.window()).await?;
    let title = request.optional_parameter("path").unwrap_or("Folder");
    let content = html! {
        h1.mono { (title) }
        p.byline { span.mono { (listing.digest) } }
        (entry_table(&listing.entries.items, request.parameter("path")))
        (widgets::pager(request, listing.entries.next_offset))
    };
    Ok(Page::new(title, Section::BUILDS, content).into())
}

/// The entries of the directory at `path`, which is empty or ends with a slash.
pub fn entry_table(entries: &[DirectoryEntry], path: &str) -> Markup {
    if entries.is_empty() {
        return widgets::empty_state("There is nothing in it.");
    }
    widgets::table(&["Name", "#Size", "Content"], entries.iter().map(|entry| entry_row(entry, path)))
}

fn entry_row(entry: &DirectoryEntry, path: &str) -> Markup {
    let DirectoryEntry { name, kind, is_evicted } = entry;
    html! {
        tr {
            @match kind {
                EntryKind::Directory(directory) => {
                    @let link = directory_link(directory).with("path", format!("{path}{name}/"));
                    td.wide.mono { @if *is_evicted { (name) "/" } @else { a href=(link) { (name) "/" } } }
                    td {}
                    td { @if *is_evicted { (blobs::evicted_badge()) } }
                }
                EntryKind::Symlink { target } => {
                    td.wide.mono { (name) " → " (target) }
                    td {}
                    td {}
                }
                EntryKind::File { digest, is_executable } => {
                    td.wide.mono {
                        @if *is_evicted { (name) } @else { a href=(Link::text(digest, name)) { (name) } }
                        @if *is_executable { " " span.faint { "executable" } }
                    }
                    td.number { (Size(digest.size)) }
                    td {
                        @if *is_evicted {
                            (blobs::evicted_badge())
                        } @else {
                            a href=(Link::download(digest, name)) { "Download" }
                        }
                    }
                }
            }
        }
    }
}

fn directory_link(directory: &DirectoryRef) -> Link {
    match directory {
        DirectoryRef::Blob(digest) => Link::digest("trees", digest),
        DirectoryRef::TreeRoot(tree) => Link::digest("outputs", tree),
        DirectoryRef::TreeChild { tree, hash } => Link::digest("outputs", tree).with("at", hash),
    }
}
