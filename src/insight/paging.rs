//! Long lists in parts: a caller asks for a [`Window`], and gets a [`Paged`] that says whether more follows.

/// Which items of a list are wanted.
#[derive(Clone, Copy)]
pub struct Window {
    /// How many items to skip.
    pub offset: u64,
    pub limit: u64,
}

/// The items of a list that lie in a [`Window`].
pub struct Paged<T> {
    pub items: Vec<T>,
    /// The offset of the next window, unless the list ends in this one.
    pub next_offset: Option<u64>,
}

impl<T> Default for Paged<T> {
    fn default() -> Self {
        Self { items: Vec::new(), next_offset: None }
    }
}

impl Window {
    pub const fn first(limit: u64) -> Self {
        Self { offset: 0, limit }
    }

    /// The offset of the first item after the window.
    pub(super) fn end(self) -> u64 {
        self.offset.saturating_add(self.limit)
    }

    /// The part of a whole list that lies in the window.
    pub fn select<T>(self, list: impl IntoIterator<Item = T>) -> Paged<T> {
        let from_offset = list.into_iter().skip(self.offset as usize);
        self.cut(from_offset.take(self.fetch_limit() as usize).collect())
    }

    /// How many items to fetch: one more than the limit, which shows whether the list goes on.
    pub(super) fn fetch_limit(self) -> u64 {
        self.limit.saturating_add(1)
    }

    /// Cuts items that were fetched with [`Self::fetch_limit`] down to the window.
    pub(super) fn cut<T>(self, mut fetched: Vec<T>) -> Paged<T> {
        if fetched.len() as u64 <= self.limit {
            return Paged { items: fetched, next_offset: None };
        }
        fetched.truncate(self.limit as usize);
        Paged { items: fetched, next_offset: Some(self.end()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_has_a_next_one_only_if_an_item_follows() {
        let window = Window { offset: 2, limit: 2 };
        for (length, items, next_offset) in
            [(1, vec![], None), (3, vec![2], None), (4, vec![2, 3], None), (5, vec![2, 3], Some(4))]
        {
            let paged = window.select(0..length);
            assert_eq!(paged.items, items, "of {length}");
            assert_eq!(paged.next_offset, next_offset, "of {length}");
        }
    }

    #[test]
    fn the_largest_window_does_not_overflow() {
        assert_eq!(Window::first(u64::MAX).select(0..3).items, [0, 1, 2]);
        assert!(Window { offset: u64::MAX, limit: u64::MAX }.select(0..3).items.is_empty());
    }
}
