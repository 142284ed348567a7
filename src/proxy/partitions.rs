//! The public identities, each with its own pool and its own part of the cache.

use std::sync::Arc;

use crate::cache::Partition;
use crate::config::Config;
use crate::ldap::BindName;
use crate::upstream::{Login, Pool, Servers};

pub struct Partitions(Vec<Public>);

struct Public {
    partition: Partition,
    /// Absent for anonymous.
    name: Option<BindName>,
    pool: Arc<Pool>,
}

impl Partitions {
    pub fn new(config: &Config, servers: &Arc<Servers>) -> Self {
        let public = |name: Option<BindName>, login| Public {
            partition: name.as_ref().map_or(Partition::ANONYMOUS, Partition::of_account),
            name,
            pool: Pool::new(Arc::clone(servers), login, config.upstream.pool_size),
        };
        let accounts = config.public.iter().map(|it| public(Some(it.name()), Login::of(it)));
        Self(accounts.chain([public(None, Login::Anonymous)]).collect())
    }

    /// The partition of the public account that a client's bind name surely means, if there is one.
    pub fn of_account(&self, name: &[u8]) -> Option<Partition> {
        let name = BindName::of(name);
        let is_meant = |account: &BindName| name.is_surely(account);
        let public = self.0.iter().find(|public| public.name.as_ref().is_some_and(is_meant))?;
        Some(public.partition)
    }

    /// The partition that an `as` setting means.
    pub(super) fn named(account: &Option<String>) -> Partition {
        let name = account.as_ref().map(|name| BindName::of(name.as_bytes()));
        name.as_ref().map_or(Partition::ANONYMOUS, Partition::of_account)
    }

    pub(super) fn pool(&self, partition: Partition) -> Option<&Arc<Pool>> {
        self.0.iter().find(|public| public.partition == partition).map(|public| &public.pool)
    }

    pub fn pools(&self) -> impl Iterator<Item = &Arc<Pool>> {
        self.0.iter().map(|public| &public.pool)
    }
}
