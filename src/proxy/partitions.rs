//! The public identities: anonymous, and each `[[public]]` account.
//!
//! Only what these identities read is cached. Each has its own pool of connections that are bound
//! as it, and its own partition of the cache, so that none is served what another may see.

use std::sync::Arc;

use crate::cache::Partition;
use crate::config::Config;
use crate::ldap::BindName;
use crate::upstream::{Pool, PoolIdentity, Servers};

/// The public identities of one configuration.
pub struct Partitions {
    /// The accounts in the order of the configuration, and then anonymous.
    identities: Vec<PublicIdentity>,
    /// The servers to which their pools connect.
    pub(super) servers: Arc<Servers>,
}

/// One identity whose answers are cached.
pub struct PublicIdentity {
    pub partition: Partition,
    /// The account's bind name. It is absent for anonymous.
    pub name: Option<BindName>,
    pub pool: Arc<Pool>,
}

impl Partitions {
    /// Makes an empty pool for each public identity.
    pub fn new(config: &Config, servers: &Arc<Servers>) -> Self {
        let new_pool = |login| Pool::new(Arc::clone(servers), login, config.upstream.pool_size);

        let mut identities = Vec::new();
        for account in &config.public {
            let name = account.name();
            identities.push(PublicIdentity {
                partition: Partition::of_account(&name),
                name: Some(name),
                pool: new_pool(PoolIdentity::of(account)),
            });
        }
        identities.push(PublicIdentity {
            partition: Partition::ANONYMOUS,
            name: None,
            pool: new_pool(PoolIdentity::Anonymous),
        });
        Self { identities, servers: Arc::clone(servers) }
    }

    /// Returns the partition of the public account that a client's bind name surely means, if there
    /// is one. A name that only some servers would take for the account's means none.
    pub fn of_account(&self, bind_name: &[u8]) -> Option<Partition> {
        let bind_name = BindName::of(bind_name);
        let is_meant = |identity: &&PublicIdentity| {
            identity.name.as_ref().is_some_and(|account| bind_name.is_same_account(account))
        };
        self.identities.iter().find(is_meant).map(|identity| identity.partition)
    }

    /// Returns the partition that an `as` setting means. Without the setting, that is anonymous.
    pub fn named(account: &Option<String>) -> Partition {
        account.as_deref().map_or(Partition::ANONYMOUS, Self::of_configured_account)
    }

    /// Returns the partition of the account that a setting names.
    pub fn of_configured_account(name: &str) -> Partition {
        Partition::of_account(&BindName::of(name.as_bytes()))
    }

    /// Returns the pool of `partition`, or `None` if that is not public under this configuration.
    pub fn pool(&self, partition: Partition) -> Option<&Arc<Pool>> {
        let identity = self.identities.iter().find(|identity| identity.partition == partition)?;
        Some(&identity.pool)
    }

    /// Lists the accounts, and last anonymous.
    pub(super) fn identities(&self) -> impl Iterator<Item = &PublicIdentity> {
        self.identities.iter()
    }

    /// Lists the pools of the accounts, and last that of anonymous.
    pub fn pools(&self) -> impl Iterator<Item = &Arc<Pool>> {
        self.identities.iter().map(|identity| &identity.pool)
    }
}
