//! Reads entries from the directory, and makes rows of them.

use super::definition::Definition;
use super::keys::KeySet;
use super::obstacle::LoadError;
use super::row::Row;
use super::state::Index;
use crate::clock::Time;
use crate::ldap::build::SearchBuilder;
use crate::ldap::{self, AttributeType, Entry, MessagesBuilder, ResultCode, Search, op};
use crate::proxy::search::strip::{Stripper, Stripping};
use crate::upstream::Connection;

/// Makes the rows of one index.
pub struct RowReader<'a> {
    definition: &'a Definition,
    stripper: Stripper<'a>,
    /// The table's attributes, and those that tell an entry's lifetime.
    pub attributes: Vec<Vec<u8>>,
}

impl<'a> RowReader<'a> {
    /// Makes the reader of `index`. `search` is its definition's request.
    pub fn new(index: &'a Index, search: &'a Search<'a>) -> Result<Self, LoadError> {
        let definition = &index.definition;
        let (stripper, widened) = Stripper::new(search, &definition.plan, &index.probes);
        let attributes =
            Search::parse(&widened)?.attributes()?.into_iter().map(Vec::from).collect();
        Ok(Self { definition, stripper, attributes })
    }

    /// Makes a row of the entry in `body`, which was requested at `read_at`.
    pub async fn make_row(&mut self, body: &[u8], read_at: Time) -> Result<Row, LoadError> {
        let entry = Entry::parse(body)?;
        let mut stripped = MessagesBuilder::default();
        if self.stripper.strip(&entry, body, &mut stripped).await? == Stripping::Undecided {
            return Err(LoadError::Overtaken);
        }

        let stripped = stripped.take();
        let message = stripped.read(&mut 0).ok_or(LoadError::Overtaken)?;
        let mut row = Row::new(message.body, self.definition.plan.lifetime_of(&entry), read_at);
        row.shows_lifetime = message.counts_down;
        row.shows_class = entry
            .attributes()
            .any(|it| AttributeType::of(it.name) == Some(AttributeType::ObjectClass));
        Ok(row)
    }

    /// Reads the entry `dn`, once for each key. Returns `None` if no lookup can find it.
    pub async fn read(
        &mut self,
        connection: &mut Connection,
        dn: &[u8],
    ) -> Result<Option<Row>, LoadError> {
        let read_at = Time::now();
        let mut found_by = KeySet::default();
        let mut body = None;
        for key in 0..self.definition.keys().len() {
            let filter = self.definition.filter_for_key(key);
            let search = SearchBuilder { filter: &filter, ..SearchBuilder::entry(dn) };
            let visit = |response: &[u8]| {
                if response.first() == Some(&op::ENTRY) {
                    found_by |= KeySet::of(key);
                    body = Some(response.to_vec());
                }
            };
            let done = connection.read(&search.encode(&self.attributes), visit).await?;

            use ResultCode::{NoSuchObject, Referral, Success};
            if ![Success, NoSuchObject, Referral]
                .into_iter()
                .any(|it| ldap::has_code(done.body(), it))
            {
                return Err(LoadError::CutShort(ldap::describe_result(done.body())));
            }
        }

        let Some(body) = body else { return Ok(None) };
        let mut row = self.make_row(&body, read_at).await?;
        row.found_by = found_by;
        Ok(Some(row))
    }
}
