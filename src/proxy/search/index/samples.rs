//! What a few real lookups have shown of how the directory answers.
//!
//! Servers differ in how they end a paged search, and in how they order and spell attributes. An
//! index repeats what it has seen, and assumes nothing.

use super::columns::Style;
use super::obstacle::Obstacle;
use crate::ldap::Search;
use crate::ldap::paging::Page;

/// The final response for each [`Form`], if the directory has answered that in a single page.
pub type Endings = [Option<Box<[u8]>>; Form::ALL.len()];

/// How the directory has answered lookups in one index.
#[derive(Clone, Default)]
pub struct Samples {
    /// The endings of a lookup that finds nothing.
    pub absent: Endings,
    /// The endings of one that finds an entry. There are none until the table has a row to try.
    pub found: Endings,
    /// It is absent if the server has shown none of the known styles.
    pub style: Option<Style>,
}

/// A kind of size limit and page size. A server ends all lookups of one kind in the same way.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Unpaged,
    /// It is unpaged, and one entry reaches the size limit.
    LimitOfOne,
    /// It is paged, and one entry fills the page.
    PageOfOne,
    /// The page is no larger than those in which the table was loaded.
    Paged,
    /// The page is larger, and perhaps over a limit of the server's.
    LargePage,
    /// The page is no smaller than the size limit, so the server may ignore the control.
    PageOverLimit,
}

impl Samples {
    /// Tells whether a lookup that finds an entry has been tried with success.
    pub fn has_found(&self) -> bool {
        self.found[Form::Unpaged as usize].is_some()
    }
}

impl Form {
    /// Every form, in the order of its number.
    pub const ALL: [Self; 6] = [
        Self::Unpaged,
        Self::LimitOfOne,
        Self::PageOfOne,
        Self::Paged,
        Self::LargePage,
        Self::PageOverLimit,
    ];

    /// Returns the form of `search`, in a table that was loaded in pages of `load_page_size`.
    #[inline]
    pub fn of(search: &Search, load_page_size: u32) -> Result<Self, Obstacle<'static>> {
        if search.types_only {
            return Err(Obstacle::Control);
        }
        if search.controls.is_empty() {
            return Ok(if search.size_limit == 1 { Self::LimitOfOne } else { Self::Unpaged });
        }

        let page = Page::among(search.controls).filter(|page| page.is_first());
        let page = page.filter(|_| search.controls.iter().count() == 1).ok_or(Obstacle::Control)?;
        Ok(match page.size {
            size if (1..=size).contains(&search.size_limit) => Self::PageOverLimit,
            1 => Self::PageOfOne,
            size if size <= load_page_size => Self::Paged,
            _ => Self::LargePage,
        })
    }

    /// Returns the size limit and the page size of one lookup in this form.
    pub fn example(self) -> (u32, u32) {
        match self {
            Self::Unpaged => (0, 0),
            Self::LimitOfOne => (1, 0),
            Self::PageOfOne => (0, 1),
            Self::Paged => (0, 2),
            Self::LargePage => (0, 1 << 30),
            Self::PageOverLimit => (1, 1),
        }
    }
}
