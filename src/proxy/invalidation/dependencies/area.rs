//! The part of the directory in which a change can alter an answer.

use crate::cache::Content;
use crate::ldap::{self, Dn, Entry, ResultCode, Scope, Search};
use crate::proxy::invalidation::change::{EntryChange, Event, Subject};
use crate::proxy::invalidation::hash::{NameHash, path_to};
use crate::proxy::invalidation::schema::Schema;

/// Where a search looks.
pub struct Area {
    /// The path from the root to the base. It is absent if the base is an alias, is not a DN, or is
    /// *ambiguous*: spelled in a way that servers read differently, such as with quotes.
    base: Option<Vec<NameHash>>,
    scope: Scope,
    /// Whether an alias may lead the search out of its scope.
    may_leave_scope: bool,
    /// Whether the answer is `noSuchObject`, whose matched DN moves when an ancestor comes or goes.
    is_base_missing: bool,
    /// Whether the answer is an empty success for the base alone, which some servers give for an
    /// entry that they hide.
    may_be_base_hidden: bool,
}

impl Area {
    /// Returns the area as far as the request alone tells.
    pub fn of_request(search: &Search) -> Self {
        let base = Dn::parse(search.base).as_ref().map(path_to);
        Self {
            base,
            scope: search.scope,
            may_leave_scope: false,
            is_base_missing: false,
            may_be_base_hidden: false,
        }
    }

    /// Returns the area of the answer `content`.
    pub fn of_answer(search: &Search, content: &Content, schema: &Schema) -> Self {
        let is_empty = content.lifetimes.entry_count == 0;
        let is_no_such_object = |done| ldap::has_code(done, ResultCode::NoSuchObject);
        let is_base_missing =
            is_empty && content.messages.bodies().last().is_some_and(is_no_such_object);

        let may_be_base_hidden = is_empty && search.scope == Scope::Base;
        let mut area = Self { is_base_missing, may_be_base_hidden, ..Self::of_request(search) };
        let Some((base, scope)) = area.bounds().filter(|_| search.follows_aliases()) else {
            return area;
        };

        if schema.aliases.may_include(base) {
            area.base = None;
        }
        // An alias that is not known yet may be why an entry was found, or why none was.
        area.may_leave_scope = is_empty
            || (scope != Scope::Base && schema.aliases.may_lie_below(base))
            || has_entry_outside(search, content);
        area
    }

    /// Returns the names of the base and, if that is missing, of its ancestors. The answer changes
    /// if one of them comes or goes. Returns `None` if that holds for any entry.
    pub fn base_names(&self) -> Option<&[NameHash]> {
        let path = self.base.as_deref()?;
        Some(if self.is_base_missing { path } else { &path[path.len() - 1..] })
    }

    /// Returns the base and the scope outside of which the search finds no entry, if there are
    /// such.
    pub fn bounds(&self) -> Option<(NameHash, Scope)> {
        let base = *self.base.as_deref()?.last()?;
        (!self.may_leave_scope).then_some((base, self.scope))
    }

    /// Tells whether the search may find the entry `subject`.
    pub fn contains(&self, subject: &Subject) -> bool {
        let Some((base, scope)) = self.bounds() else { return true };
        if self.is_base_missing {
            return false;
        }

        match (subject, scope) {
            (Subject::Any, _) => true,
            (_, Scope::Base) => subject.name() == Some(base),
            (Subject::Named(_), _) => true,
            (Subject::At(path), Scope::OneLevel) => path.iter().nth_back(1) == Some(&base),
            (Subject::At(path), Scope::Subtree) => path.contains(&base),
        }
    }

    /// Tells whether the search reaches into the subtree at the end of `path`.
    pub fn overlaps(&self, path: &[NameHash]) -> bool {
        let (Some(base), Some(top)) = (&self.base, path.last()) else { return true };
        base.contains(top)
            || (self.is_base_missing
                && !self.may_leave_scope
                && path.contains(&base[base.len() - 1]))
            || self.contains(&Subject::At(path.to_vec()))
    }

    /// Tells whether `change` may have made the base appear or go. `is_visible` says that the
    /// answer's identity has read the changed entry since.
    pub fn is_base_altered_by(&self, change: &EntryChange, is_visible: bool) -> bool {
        let may_be_base = match (self.base_names(), change.subject.name()) {
            (Some(names), Some(name)) => names.contains(&name),
            _ => true,
        };
        let was_visible = !self.is_base_missing && !self.may_be_base_hidden && self.base.is_some();
        let was_and_is_visible = was_visible && is_visible;
        may_be_base
            && (change.event != Event::Modified || (change.may_alter_access && !was_and_is_visible))
    }
}

/// Tells whether the answer holds an entry that is not surely within the search's scope.
fn has_entry_outside(search: &Search, content: &Content) -> bool {
    let Some(base) = Dn::parse(search.base) else { return true };
    let is_inside = |name| Dn::parse(name).is_some_and(|dn| dn.is_in(&base, search.scope));
    !content.messages.bodies().filter_map(Entry::name_in).all(is_inside)
}
