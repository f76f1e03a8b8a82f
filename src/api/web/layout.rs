//! What every page has around its content.

use maud::{DOCTYPE, Markup, html};

const SECTIONS: [(&str, &str); 6] = [
    ("builds", "Builds"),
    ("trends", "Trends"),
    ("queue", "Queue"),
    ("partitions", "Partitions"),
    ("system", "System"),
    ("sql", "SQL"),
];

pub struct Page {
    title: String,
    section: &'static str,
    content: Markup,
    is_live: bool,
}

impl Page {
    pub fn new(title: impl Into<String>, section: &'static str, content: Markup) -> Self {
        Self { title: title.into(), section, content, is_live: false }
    }

    /// A live page fetches itself again every few seconds.
    pub fn live(self, is_live: bool) -> Self {
        Self { is_live, ..self }
    }

    pub fn render(self, signed_in_as: Option<&String>) -> String {
        let page = html! {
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
                    header {
                        a.brand href="/ui/builds" { img src="/ui/icon.svg" alt="" width="20" height="20"; "buildyard" }
                        nav aria-label="Sections" {
                            @for (path, name) in SECTIONS {
                                a href={ "/ui/" (path) } aria-current=[(path == self.section).then_some("page")] { (name) }
                            }
                        }
                        @if let Some(name) = signed_in_as {
                            form.account method="post" action="/ui/sign-out" { button.quiet { "Sign out " (name) } }
                        } @else {
                            a.account href="/ui/sign-in" { "Sign in" }
                        }
                    }
                    main #main data-live[self.is_live] { (self.content) }
                }
            }
        };
        page.into_string()
    }
}
