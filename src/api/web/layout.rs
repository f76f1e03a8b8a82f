//! What every page has around its content.

use super::widgets;
use maud::{DOCTYPE, Markup, html};

/// An entry of the navigation bar.
#[derive(Clone, Copy, PartialEq)]
pub struct Section {
    /// Its first page is `/ui/PATH`.
    path: &'static str,
    name: &'static str,
}

impl Section {
    pub const BUILDS: Self = Self { path: "builds", name: "Builds" };
    pub const TRENDS: Self = Self { path: "trends", name: "Trends" };
    pub const QUEUE: Self = Self { path: "queue", name: "Queue" };
    pub const PARTITIONS: Self = Self { path: "partitions", name: "Partitions" };
    pub const SYSTEM: Self = Self { path: "system", name: "System" };
    pub const SQL: Self = Self { path: "sql", name: "SQL" };
    const ALL: [Self; 6] = [Self::BUILDS, Self::TRENDS, Self::QUEUE, Self::PARTITIONS, Self::SYSTEM, Self::SQL];
}

pub struct Page {
    pub title: String,
    /// The section that the navigation bar marks as current.
    pub section: Option<Section>,
    pub content: Markup,
    /// Whether the page's script fetches it again every few seconds.
    pub is_live: bool,
}

impl Page {
    pub fn new(title: impl Into<String>, section: Section, content: Markup) -> Self {
        Self { title: title.into(), section: Some(section), content, is_live: false }
    }

    pub fn outside_sections(title: &str, content: Markup) -> Self {
        Self { title: title.into(), section: None, content, is_live: false }
    }

    pub fn render(self, signed_in_as: Option<&str>) -> String {
        let document = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (self.title) " · buildyard" }
                    link rel="stylesheet" href="/ui/style.css";
                    link rel="icon" href="/ui/icon.svg";
                    script src="/ui/live.js" defer {}
                }
                body {
                    a.skip href="#main" { "Skip to content" }
                    (navigation_bar(self.section, signed_in_as))
                    main #main data-live[self.is_live] { (self.content) }
                }
            }
        };
        document.into_string()
    }
}

fn navigation_bar(current: Option<Section>, signed_in_as: Option<&str>) -> Markup {
    html! {
        header {
            a.brand href="/ui/builds" { img src="/ui/icon.svg" alt="" width="20" height="20"; "buildyard" }
            nav aria-label="Sections" {
                @for section in Section::ALL {
                    a href={ "/ui/" (section.path) } aria-current=[widgets::aria_current(Some(section), current)] {
                        (section.name)
                    }
                }
            }
            @if let Some(name) = signed_in_as {
                form.account method="post" action="/ui/sign-out" { button.quiet { "Sign out " (name) } }
            } @else {
                a.account href="/ui/sign-in" { "Sign in" }
            }
        }
    }
}
