//! The part of `ttldap check` that tests one of the directory's servers.
//!
//! It connects as the proxy would, and reports on these in turn: the connection and its TLS, what
//! each public identity can read, the schema, the `ttl` attribute, the root DSE, and the change
//! feeds. A public identity is anonymous or a `[[public]]` account. Nothing is written to the
//! directory.

use std::sync::Arc;
use std::time::Duration;

use super::report::Report;
use super::watch_access;
use crate::config::{Config, Endpoint, UpstreamUrl, Watch};
use crate::ldap::build::{self, SearchBuilder};
use crate::ldap::feed::Protocol;
use crate::ldap::{self, AttributeType, Entry, NO_ATTRIBUTES, ResultCode, filter_text};
use crate::policy::root_dse;
use crate::upstream::subschema::Subschema;
use crate::upstream::{Connection, Failure, Feed, FeedSupport, PoolIdentity, Servers};

/// The most `cacheObject` entries that are looked at in each naming context.
const MAX_SAMPLED_ENTRIES: u32 = 50;

/// How long a server gets to refuse a change feed. If it stays quiet for that long, and then passes
/// a health check, it has accepted the feed.
const FEED_REFUSAL_WAIT: Duration = Duration::from_millis(300);

/// Checks each server that `url` leads to, under a heading of its own.
pub async fn check(config: &Config, url: &UpstreamUrl, report: &mut Report) {
    report.heading(url);
    if let UpstreamUrl::Server(endpoint) = url {
        return check_server(config, endpoint, report).await;
    }

    let found = match servers_at(config, url.clone()) {
        Ok(servers) => servers.find_endpoints().await,
        Err(failure) => Err(failure.to_string()),
    };
    match found {
        Ok(endpoints) => {
            report.pass(format_args!("servers in the SRV records: {}", endpoints.len()));
            for endpoint in endpoints {
                report.heading(&endpoint);
                check_server(config, &endpoint, report).await;
            }
        }
        Err(cause) => report.fail(
            format_args!("no server found: {cause}"),
            "Check the domain, and name the DNS servers that know it in upstream.dns_servers.",
        ),
    }
}

/// Returns the servers of `url` alone, so that no connection can fail over to another.
fn servers_at(config: &Config, url: UpstreamUrl) -> Result<Servers, Failure> {
    let mut config = config.clone();
    config.upstream.urls = vec![url];
    Servers::new(&config, Default::default()).map_err(Failure::lost)
}

/// Checks the server at `url`, and adds the findings to `report`.
async fn check_server(config: &Config, url: &Endpoint, report: &mut Report) {
    let result = match servers_at(config, UpstreamUrl::Server(url.clone())) {
        Ok(servers) => ServerCheck { config, servers: Arc::new(servers), report }.run(url).await,
        Err(failure) => Err(failure),
    };

    let failure = match result {
        Ok(()) => return,
        Err(Failure::Unreachable(failure)) => *failure,
        Err(failure) => failure,
    };
    if let Failure::Tls(error) = failure {
        report.fail(
            &error,
            "The server was reached. Mend its certificate, or the TLS settings under [upstream].",
        );
        report.fingerprint(error.fingerprint);
    } else {
        report.fail(
            format_args!("not reachable: {failure}"),
            "Check the URL's scheme, host and port, DNS, that the server runs, and any firewall.",
        );
    }
}

/// The check of one server.
///
/// Each `check_` method reports its own findings, good or bad. It returns a [`Failure`] only if the
/// server gives no answer, and that ends the whole check.
struct ServerCheck<'a> {
    config: &'a Config,
    /// The list that has this server alone.
    servers: Arc<Servers>,
    report: &'a mut Report,
}

/// A public identity that has been found to read at least one entry.
struct Reader<'a> {
    /// The name for the report, which is `anonymous` or the account's DN.
    name: &'a str,
    /// A connection that is bound as this identity.
    connection: Connection,
    /// The naming contexts and the feed protocols that the root DSE shows to this identity.
    root_dse: FeedSupport,
}

impl<'a> ServerCheck<'a> {
    /// Runs every step. Those that need to read entries are left out if no identity can.
    async fn run(&mut self, url: &Endpoint) -> Result<(), Failure> {
        let mut anonymous = self.connect(None).await?;
        self.report.pass("reachable");
        self.report_tls(url, &anonymous);

        let mut readers = Vec::new();
        let root_dse = FeedSupport::read(&mut anonymous).await?;
        if self.check_anonymous(&mut anonymous, &root_dse).await? {
            readers.push(Reader { name: "anonymous", connection: anonymous, root_dse });
        }
        for account in &self.config.public {
            if let Some(reader) = self.check_account(&account.dn).await? {
                readers.push(reader);
            }
        }

        // The last reader is an account if any works, and so is likelier to see the schema.
        let Some(last_reader) = readers.last_mut() else { return Ok(()) };
        let may_have_ttl = self.check_schema(&mut last_reader.connection).await?;
        if may_have_ttl && self.config.cache.read_ttl {
            for reader in &mut readers {
                self.check_ttl(reader).await?;
            }
        }

        self.check_root_dse_ttl(&mut readers[0].connection).await?;
        self.check_feeds(&readers[0].root_dse).await;
        Ok(())
    }

    /// Notes if `cache.root_dse_ttl` is set, but the root DSE shows a clock or a change counter.
    async fn check_root_dse_ttl(&mut self, connection: &mut Connection) -> Result<(), Failure> {
        if self.config.cache.root_dse_ttl.is_zero() {
            return Ok(());
        }

        let mut clock = None;
        let visit = |body: &[u8]| {
            let name = Entry::parse(body).ok().and_then(|entry| root_dse::clock_in(&entry));
            clock = name.map(|name| ldap::excerpt(name).into_owned());
        };
        connection.read(&build::read_entry(b"", &["*", "+"]), visit).await?;

        match clock {
            Some(name) => self.report.note(
                format_args!("the root DSE has {name:?}, which changes all the time"),
                "root_dse_ttl applies only to clients that do not ask for that.",
            ),
            None => self.report.pass("the root DSE has no clock, so root_dse_ttl applies"),
        }
        Ok(())
    }

    /// Opens a connection, bound as the `[[public]]` account with this DN, or else anonymously.
    async fn connect(&self, account_dn: Option<&str>) -> Result<Connection, Failure> {
        let identity = match account_dn.and_then(|dn| self.config.account(dn)) {
            Some(account) => PoolIdentity::of(account),
            None => PoolIdentity::Anonymous,
        };
        identity.connect(&self.servers).await
    }

    /// Reports whether connections to `url` use TLS. `connection` is the first, and has succeeded,
    /// so if they do, the certificate is trusted.
    fn report_tls(&self, url: &Endpoint, connection: &Connection) {
        // A Unix socket does not cross the network.
        if matches!(url, Endpoint::Unix(_)) {
            return;
        }

        if connection.fingerprint().is_some() {
            self.report.pass("TLS, with a trusted certificate");
            self.report.fingerprint(connection.fingerprint());
        } else {
            self.report.note(
                "no TLS, so passwords cross the network in the clear",
                "Use an ldaps:// URL, or set starttls = true under [upstream].",
            );
        }
    }

    /// Checks whether the anonymous `connection` can read an entry, and returns true if so. If not,
    /// that is a failure only when there is no `[[public]]` account either.
    async fn check_anonymous(
        &mut self,
        connection: &mut Connection,
        root_dse: &FeedSupport,
    ) -> Result<bool, Failure> {
        let cause = match find_read_access(connection, &root_dse.naming_contexts).await? {
            ReadAccess::Granted { naming_context } => {
                let base = ldap::excerpt(&naming_context);
                self.report.pass(format_args!("anonymous reads, at {base:?}"));
                return Ok(true);
            }
            ReadAccess::Denied { cause } => cause,
        };

        if self.config.public.is_empty() {
            self.report.fail(
                format_args!("no anonymous reads ({cause}), so nothing can be cached"),
                "List your clients' read-only account under [[public]], or allow anonymous reads.",
            );
        } else {
            self.report
                .pass(format_args!("no anonymous reads ({cause}), so only public accounts hit"));
        }
        Ok(false)
    }

    /// Checks that the `[[public]]` account `dn` can bind and read an entry, and returns it if so.
    async fn check_account(&mut self, dn: &'a str) -> Result<Option<Reader<'a>>, Failure> {
        let bind_hint =
            "Check its dn and password_file, that it is not locked, and whether binds need TLS.";
        let mut connection = match self.connect(Some(dn)).await {
            Ok(connection) => connection,
            Err(refusal @ Failure::Refused(_)) => {
                self.report.fail(format_args!("public account {dn}: {refusal}"), bind_hint);
                return Ok(None);
            }
            Err(failure) => return Err(failure),
        };

        let root_dse = FeedSupport::read(&mut connection).await?;
        match find_read_access(&mut connection, &root_dse.naming_contexts).await? {
            ReadAccess::Granted { .. } => {
                self.report.pass(format_args!("public account {dn} binds and reads"));
                Ok(Some(Reader { name: dn, connection, root_dse }))
            }
            ReadAccess::Denied { cause } => {
                self.report.fail(
                    format_args!("public account {dn}: it binds, but reads nothing ({cause})"),
                    "Give it read access.",
                );
                Ok(None)
            }
        }
    }

    /// Checks that the schema defines `ttl` and `cacheObject`. Returns whether entries may have a
    /// `ttl`, which is also the case if the schema cannot be read.
    async fn check_schema(&mut self, connection: &mut Connection) -> Result<bool, Failure> {
        let subschema = Subschema::read(connection).await?;
        let mut definitions = subschema.attribute_types;
        definitions.extend(subschema.object_classes);
        if definitions.is_empty() {
            self.report.note(
                "the schema is not readable",
                "Let public clients read the subschema entry, so that a change drops less.",
            );
            return Ok(true);
        }

        // A definition's names are in lower case.
        let is_defined = |wanted: &str| {
            definitions.iter().flat_map(|definition| &definition.names).any(|name| name == wanted)
        };
        let has_ttl = is_defined("ttl");
        if has_ttl && is_defined("cacheobject") {
            self.report.pass("schema loaded: ttl and cacheObject");
        } else if self.config.cache.read_ttl {
            self.report.note(
                "schema not loaded, so entries cannot state a ttl and default_ttl applies",
                "Load what `ttldap schema` prints; `ttldap schema --help` lists the directories.",
            );
        }
        Ok(has_ttl)
    }

    /// Checks that the access rules let `reader` see `ttl`. It is a failure if the reader finds
    /// `cacheObject` entries, and none of them shows one.
    async fn check_ttl(&mut self, reader: &mut Reader<'_>) -> Result<(), Failure> {
        let sample = sample_cache_objects(reader).await?;

        let name = reader.name;
        let hint =
            "If it has one, let the access rules show it; for 389 DS, see `ttldap schema 389ds`.";
        match (sample.any_shows_ttl, sample.dn_without_ttl) {
            (true, None) => self.report.pass(format_args!("ttl is readable by {name}")),
            (true, Some(dn)) => self.report.note(
                format_args!("ttl is readable by {name}, but the cacheObject {dn:?} shows none"),
                hint,
            ),
            (false, None) => self.report.note(
                format_args!("{name} sees no cacheObject entry, so ttl could not be tried"),
                "Give entries objectClass: cacheObject and a ttl, or default_ttl applies to all.",
            ),
            (false, Some(dn)) => self.report.fail(
                format_args!(
                    "ttl is not readable by {name}: {dn:?} is a cacheObject, and shows none"
                ),
                hint,
            ),
        }
        Ok(())
    }

    /// Checks that each `[[watch]]` can start its change feed. If there is no `[[watch]]`, it only
    /// reports whether the server offers a feed.
    async fn check_feeds(&mut self, support: &FeedSupport) {
        let hint =
            "In OpenLDAP, add overlay syncprov to the database. Elsewhere, check the rights.";

        if self.config.watch.is_empty() {
            match support.protocols.first() {
                Some(protocol) => self.report.pass(format_args!(
                    "change feed offered: {}; a [[watch]] would follow it",
                    protocol.name()
                )),
                None => self.report.note("no change feed offered, so only lifetimes apply", hint),
            }
            return;
        }

        for watch in &self.config.watch {
            let base = base_of(watch);
            let protocol = match self.find_working_protocol(watch, support).await {
                Ok(protocol) => protocol,
                Err(cause) => {
                    self.report.fail(format_args!("no change feed for {base}: {cause}"), hint);
                    continue;
                }
            };
            self.report.pass(format_args!("change feed for {base}: {}", protocol.name()));

            let base = support.base_for(protocol, base.as_bytes());
            let checked = match self.connect(watch.r#as.as_deref()).await {
                Ok(connection) => {
                    watch_access::check(connection, protocol, base, self.report).await
                }
                Err(failure) => Err(failure),
            };
            if let Err(cause) = checked {
                self.report.note(format_args!("cannot list the watched entries: {cause}"), hint);
            }
        }
    }

    /// Returns the best of the offered protocols in which `watch`'s feed starts. If none works, the
    /// error is that of the last one.
    async fn find_working_protocol(
        &self,
        watch: &Watch,
        support: &FeedSupport,
    ) -> Result<Protocol, Failure> {
        let mut last_failure = Failure::lost("none is offered");
        for &protocol in &support.protocols {
            match self.try_feed(watch, protocol, support).await {
                Ok(()) => return Ok(protocol),
                Err(failure) => last_failure = failure,
            }
        }
        Err(last_failure)
    }

    /// Starts `watch`'s feed in `protocol` on a new connection, and ends it once it is accepted.
    async fn try_feed(
        &self,
        watch: &Watch,
        protocol: Protocol,
        support: &FeedSupport,
    ) -> Result<(), Failure> {
        let connection = self.connect(watch.r#as.as_deref()).await?;

        let base = support.base_for(protocol, base_of(watch).as_bytes());
        let timeout = self.servers.timeouts.timeout;
        let mut feed = Feed::start(connection, protocol, base, &[NO_ATTRIBUTES], timeout).await?;

        feed.next(FEED_REFUSAL_WAIT).await?;
        Ok(())
    }
}

/// Returns the base of `watch`, as the configuration spells it.
fn base_of(watch: &Watch) -> &str {
    watch.base.as_ref().map_or("", |base| &base.text)
}

/// Whether an identity can read anything in the directory.
enum ReadAccess {
    /// It has found an entry in this naming context.
    Granted { naming_context: Vec<u8> },
    /// It has found no entry. `cause` describes the last attempt, for the report.
    Denied { cause: String },
}

/// Searches the `naming_contexts` in turn, until `connection` finds an entry.
async fn find_read_access(
    connection: &mut Connection,
    naming_contexts: &[Vec<u8>],
) -> Result<ReadAccess, Failure> {
    let mut cause = "the root DSE shows no naming context".to_owned();
    for base in naming_contexts {
        // Access rules may hide a naming context's own entry, and yet show those below it.
        let own_entry = build::read_entry(base, &[NO_ATTRIBUTES]);
        let any_entry = SearchBuilder { size_limit: 1, ..SearchBuilder::subtree(base) }
            .encode(&[NO_ATTRIBUTES]);

        for request in [own_entry, any_entry] {
            let mut has_entry = false;
            let visit = |body: &[u8]| has_entry |= body[0] == ldap::op::ENTRY;
            let done = connection.read(&request, visit).await?;
            if has_entry {
                return Ok(ReadAccess::Granted { naming_context: base.clone() });
            }

            cause = if ldap::has_code(done.body(), ResultCode::Success) {
                "no entry is visible".to_owned()
            } else {
                ldap::describe_result(done.body())
            };
        }
    }
    Ok(ReadAccess::Denied { cause })
}

/// What some `cacheObject` entries show of their `ttl`. Both fields are unset if none was found.
#[derive(Default)]
struct TtlSample {
    /// Whether at least one entry shows a `ttl`.
    any_shows_ttl: bool,
    /// The DN of the last entry that shows none, shortened for the report.
    dn_without_ttl: Option<String>,
}

/// Asks for the `ttl` of some `cacheObject` entries, in each naming context that `reader` sees.
async fn sample_cache_objects(reader: &mut Reader<'_>) -> Result<TtlSample, Failure> {
    let filter = filter_text::encode("(objectClass=cacheObject)").map_err(Failure::lost)?;

    let mut sample = TtlSample::default();
    for base in &reader.root_dse.naming_contexts {
        let search = SearchBuilder {
            filter: &filter,
            size_limit: MAX_SAMPLED_ENTRIES,
            ..SearchBuilder::subtree(base)
        };
        let visit = |body: &[u8]| {
            let Ok(entry) = Entry::parse(body) else { return };
            let shows_ttl = entry
                .attributes()
                .any(|attribute| AttributeType::of(attribute.name) == Some(AttributeType::Ttl));

            if shows_ttl {
                sample.any_shows_ttl = true;
            } else {
                sample.dn_without_ttl = Some(ldap::excerpt(entry.dn).into_owned());
            }
        };

        reader.connection.read(&search.encode(&["ttl"]), visit).await?;
    }
    Ok(sample)
}
