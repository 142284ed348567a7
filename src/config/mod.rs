//! The settings. Each is declared once, here; `config/ttldap.toml` explains them to users.
//!
//! [`Sources::load`] builds a [`Config`] from the file, `TTLDAP_*` variables and flags, at the
//! start and on each reload. The rest of the proxy reads its fields.
//!
//! Two macros from `section.rs` do the declaring. `config!` lists the tables of the file, and each
//! `section!` makes the struct for one table, with a public field for each key:
//!
//! ```text
//! key: Type,                            no default: `None` or empty until it is set
//! key: Type = "default",                the default, written as a user would write it
//! key: Type = "default" where check,    a user's value must also pass `check(&value)`
//! ```
//!
//! A unit test in `load.rs` fails unless `config/ttldap.toml` shows every key with its default.
//! Checks that involve several keys are in `conflicts.rs`.

mod backslashes;
mod conflicts;
mod document;
mod endpoint;
mod file;
mod load;
mod names;
mod redis_url;
mod restart;
mod search;
#[macro_use]
mod section;
mod text;
mod tls_client;
mod upstream_url;
mod value;
mod warnings;

use std::path::PathBuf;
use std::time::Duration;

use rustls::pki_types::ServerName;

use crate::ldap::BindName;
pub use endpoint::{Address, Endpoint};
pub use file::{File, Password};
pub use load::Sources;
pub use redis_url::RedisUrl;
use search::{Base, Deref, Filter, FilterPatterns, SearchScope};
use tls_client::Fingerprints;
pub use tls_client::{Fingerprint, TlsClient};
pub use upstream_url::{DnsServer, SrvName, UpstreamUrl};
use value::Count;
pub use value::{Destination, LogFormat, Mode, Size};
pub use warnings::Warning;

config! {
    tables {
        tls: Tls,
        upstream: Upstream,
        cache: Cache,
        limits: Limits,
        fleet: Fleet,
        admin: Admin,
        server: Server,
        log: Log,
    }
    lists {
        listen: Listen,
        public: Public,
        rule: Rule,
        preload: Preload,
        watch: Watch,
    }
}

impl Config {
    /// Returns the first `[[public]]` account with this name, such as an `as` setting gives. The
    /// name may be in any likely spelling, so this must never decide who a client is.
    pub fn account(&self, name: &str) -> Option<&Public> {
        let wanted = BindName::of(name.as_bytes()).canonical();
        self.public.iter().find(|account| account.name().canonical() == wanted)
    }
}

section! {
    /// One `[[listen]]` table: an address at which clients connect. A configuration without any
    /// gets one with the defaults.
    Listen {
        /// The address to listen on, as an `ldap://`, `ldaps://` or `ldapi://` URL.
        url: Endpoint = "ldap://127.0.0.1:3389",
        /// Whether anything but StartTLS and a read of the root DSE is refused until TLS starts.
        require_tls: bool = "false",
        /// Whether each connection starts with a PROXY protocol header, whose address is believed.
        proxy_protocol: bool = "false",
        /// The greatest age of a stored answer that this listener's clients are served.
        max_age: Option<Duration>,
        /// The `[[public]]` account as which this listener's anonymous clients read.
        anonymous_as: Option<String>,
        /// The only forms of filter that this listener's clients may search or compare with.
        allow_filters: Option<FilterPatterns>,
    }
}

section! {
    /// The `[tls]` table: what the proxy presents to its clients for `ldaps://` and StartTLS.
    Tls {
        /// The proxy's certificate chain, in PEM.
        cert: Option<File>,
        /// The private key of `cert`, in PEM.
        key: Option<File>,
    }
}

section! {
    /// The `[upstream]` table: the directory's servers, and how the proxy connects to them.
    Upstream {
        /// The directory's servers, in order of preference. At least one is required.
        urls: Vec<UpstreamUrl>,
        /// The DNS servers that resolve the names in `urls`, instead of the system's.
        dns_servers: Vec<DnsServer>,
        /// Whether every connection to an `ldap://` URL must be secured with StartTLS.
        starttls: bool = "false",
        /// The certificate authorities to trust instead of the system's, in PEM.
        ca_file: Option<File>,
        /// The only certificates that the servers may have.
        fingerprints: Fingerprints,
        /// The name that the certificates must have, instead of each server's host name.
        tls_name: Option<ServerName<'static>>,
        /// The client certificate for a directory that requires one, in PEM.
        cert: Option<File>,
        /// The private key of `cert`, in PEM.
        key: Option<File>,
        /// How long the directory may be silent on a connect or on the proxy's own bind, and how
        /// long a shutdown waits for requests in flight.
        timeout: Duration = "10s" where at_least_1ms,
        /// How long it may be silent on a pooled search. The default follows `timeout`.
        search_timeout: Duration = "10s" where at_least_1ms,
        /// How long it may take over a client's bind. The default follows `timeout` if that is set.
        bind_timeout: Duration = "60s" where at_least_1ms,
        /// How long a request that has no copy waits while no server is up.
        wait_for_restart: Duration = "0s",
        /// The most requests that wait for a server at a time.
        max_waiting: usize = "1024" where between(1, 1_000_000, "from 1 to 1000000"),
        /// How long after it was opened a pooled connection is still used, or 0 for no limit.
        max_connection_age: Duration = "10m",
        /// The most connections in one pool. Anonymous clients have a pool, and so has each
        /// `[[public]]` account.
        pool_size: usize = "64" where between(1, 10_000, "from 1 to 10000"),
        /// Whether a connection that one client has finished with may carry another's bind.
        reuse_for_binds: bool = "false",
    }
}

impl Upstream {
    /// Returns how many of a pool's connections one client may use: half, rounded up.
    pub fn client_pool_quota(&self) -> usize {
        self.pool_size.div_ceil(2)
    }

    /// Returns whether any server is reached over TLS, by `ldaps://` or by StartTLS.
    pub fn uses_tls(&self) -> bool {
        self.starttls || self.urls.iter().any(UpstreamUrl::is_tls)
    }
}

section! {
    /// One `[[public]]` table: a read-only account whose holders all see the same, so that its
    /// searches may be cached.
    Public {
        /// The name that the account binds with. It is required, and need not be a DN: Active
        /// Directory also takes `DOMAIN\user` and `user@realm`.
        dn: String,
        /// The account's password, for the proxy's own binds. It is required.
        password_file: Option<Password>,
        /// For how long after the directory last accepted that password the proxy accepts it too.
        bind_ttl: Duration = "0s",
    }
}

impl Public {
    /// Returns `dn` in the form in which bind names are compared.
    pub fn name(&self) -> BindName {
        BindName::of(self.dn.as_bytes())
    }
}

section! {
    /// The `[cache]` table: how long answers are kept, and in how much memory.
    Cache {
        /// The lifetime of an entry that states none, before up to 10% is taken off at random.
        default_ttl: Duration = "60s",
        /// The lifetime of an answer without entries.
        negative_ttl: Duration = "10s",
        /// The lifetime of a root DSE that shows no clock or change counter.
        root_dse_ttl: Duration = "0s",
        /// The longest lifetime of any answer, whatever its entries state.
        max_ttl: Duration = "24h",
        /// The memory that all stored answers together may take.
        max_size: Size = "256MiB",
        /// The size above which an answer reaches its client but is not stored.
        max_result_size: Size = "16MiB" where between(Size(0), Size::GIB, "at most 1GiB"),
        /// Whether the proxy adds the attributes that state lifetimes to searches, and reads them.
        read_ttl: bool = "true",
        /// Whether `ttl` values are served reduced by the answer's age.
        count_down_ttl: bool = "false",
        /// Whether a hit in the last tenth of a lifetime starts a fetch in the background. A
        /// `reload_count` above 0 has that effect too.
        refresh_ahead: bool = "true",
        /// How many idle refreshes an answer with entries gets: fetches in the background, one
        /// for each lifetime, after its last use. It has nothing to do with reloads on SIGHUP.
        reload_count: Count = "0",
        /// How long past its lifetime an answer may be served while no upstream answers.
        stale_if_error: Duration = "0s",
        /// Whether a change invalidates only the answers that it can have altered, instead of all
        /// in whose scope its entry lies.
        invalidate_by_attribute: bool = "true",
        /// The file to which the cache is saved at shutdown, and from which the next start loads.
        snapshot: Option<PathBuf>,
    }
}

impl Cache {
    /// Returns the size in bytes of the largest answer that is stored.
    pub fn largest_answer(&self) -> usize {
        self.max_result_size.0.min(self.max_size.0)
    }
}

section! {
    /// One `[[rule]]` table: other cache settings for the searches that match both `base` and
    /// `object_class`. The first rule that matches applies.
    Rule {
        /// The entry at or below which a search must be based. `None` matches any base.
        base: Option<Base>,
        /// The class that a search's filter must require. `None` matches any filter.
        object_class: Option<String>,
        /// Whether the matching searches are cached at all.
        cache: bool = "true",
        /// Whether writes and the change feed invalidate the answers.
        invalidate_on_write: bool = "true",
        /// Whether an answer whose entries state no lifetime may be renewed by comparing only DNs
        /// and change stamps with the directory's.
        revalidate: bool = "false",
        /// Whether `dNSTTL`, or the TTL in a DNS record, takes precedence over `ttl`.
        dns_ttl: bool = "false",
        /// The attributes that each identify one entry, so that a lookup by one of them also
        /// answers the lookups by the others.
        propagate: Vec<String>,
        /// Overrides [`Cache::default_ttl`].
        default_ttl: Option<Duration>,
        /// Overrides [`Cache::negative_ttl`].
        negative_ttl: Option<Duration>,
        /// Overrides [`Cache::max_ttl`].
        max_ttl: Option<Duration>,
        /// Overrides [`Cache::count_down_ttl`].
        count_down_ttl: Option<bool>,
        /// Overrides [`Cache::refresh_ahead`].
        refresh_ahead: Option<bool>,
        /// Overrides [`Cache::reload_count`].
        reload_count: Option<Count>,
        /// Overrides [`Cache::stale_if_error`].
        stale_if_error: Option<Duration>,
    }
}

section! {
    /// One `[[preload]]` table: a search that is fetched at the start and kept fresh. It helps only
    /// clients that send the very same search. `ttldap explain` describes its search with this too.
    Preload {
        /// The base of the search. It is required.
        base: Option<Base>,
        /// The scope of the search.
        scope: SearchScope = "sub",
        /// The filter of the search.
        filter: Filter = "(objectClass=*)",
        /// The attributes to ask for. The empty list means all user attributes.
        attributes: Vec<String>,
        /// When the search follows aliases.
        deref: Deref = "never",
        /// The most entries to ask for, or 0 for no limit.
        size_limit: usize = "0" where between(0, 1 << 30, "at most 2^30"),
        /// The number of entries in a page, or 0 for a search that is not paged.
        page_size: usize = "0" where between(0, 1 << 30, "at most 2^30"),
        /// The attributes by whose values the answer's entries are looked up one by one.
        index: Vec<String>,
        /// The `dn` of the `[[public]]` account to search as. `None` means anonymous.
        r#as: Option<String>,
    }
}

section! {
    /// One `[[watch]]` table: a subtree for which the proxy follows the directory's change feed.
    Watch {
        /// The top of the subtree. It is required.
        base: Option<Base>,
        /// The `dn` of the `[[public]]` account that reads the feed. `None` means anonymous.
        r#as: Option<String>,
        /// Replaces [`Cache::default_ttl`] within the subtree, while the feed is running.
        default_ttl: Option<Duration>,
        /// Replaces [`Cache::negative_ttl`] within the subtree, while the feed is running.
        negative_ttl: Option<Duration>,
    }
}

impl Watch {
    /// Returns whether it replaces a lifetime of `[cache]`.
    pub fn has_lifetimes(&self) -> bool {
        self.default_ttl.is_some() || self.negative_ttl.is_some()
    }
}

section! {
    /// The `[limits]` table: bounds on the memory, connections and time that peers may take.
    Limits {
        /// The largest message that a client may send.
        max_request_size: Size = "32MiB" where between(Size::KIB, Size::GIB, "from 1KiB to 1GiB"),
        /// The largest message that the directory may send: one entry, not a whole answer.
        max_response_size: Size = "128MiB" where between(Size::KIB, Size::GIB, "from 1KiB to 1GiB"),
        /// The most levels in a filter. Each nested `&`, `|` or `!` is one, as is the last term.
        max_filter_depth: usize = "128" where between(1, 1000, "from 1 to 1000"),
        /// The most requests in flight on one client connection.
        max_operations: usize = "1024" where at_least(1, "1"),
        /// The memory that all clients together may hold in unanswered requests, beyond the 64 KiB
        /// that each may always hold.
        max_request_memory: Size = "512MiB" where at_least(Size::KIB, "1KiB"),
        /// The most unfinished paged searches of one public client: one that is anonymous, or bound
        /// as a `[[public]]` account.
        max_paged_searches: usize = "16" where between(1, 1000, "from 1 to 1000"),
        /// The most client connections in all.
        max_connections: usize = "32768" where at_least(1, "1"),
        /// The most client connections from one IPv4 address or one IPv6 /64.
        max_connections_per_address: usize = "16384" where at_least(1, "1"),
        /// How long a client may take over the PROXY header, and over the TLS handshake.
        handshake_timeout: Duration = "10s" where at_least_1ms,
        /// How long a client may stay connected with nothing in flight, or 0 for no limit.
        idle_timeout: Duration = "1h",
        /// How long a client may take from the first byte of a request to its last.
        request_timeout: Duration = "60s" where at_least_1ms,
        /// How long a client may go without reading any of the responses that wait for it.
        write_timeout: Duration = "60s" where at_least_1ms,
        /// How long a public client may wait before it asks for the next page of a paged search.
        page_timeout: Duration = "5m" where at_least_1ms,
    }
}

section! {
    /// The `[log]` table: the proxy's log on standard error, and the access log.
    Log {
        /// The least severe level that is logged.
        level: tracing::Level = "info",
        /// The format of the log on standard error.
        format: LogFormat = "text",
        /// Where the access log goes, which has a line for each operation. `None` turns it off.
        access: Option<Destination>,
        /// The format of the access log. `None` means the same as `format`.
        access_format: Option<LogFormat>,
    }
}

section! {
    /// The `[fleet]` table: how several replicas of the proxy share answers and invalidations
    /// through Redis or Valkey.
    Fleet {
        /// The address of Redis. With `sentinels`, its host is the name under which they know the
        /// primary. `None` means that the proxy runs alone.
        url: Option<RedisUrl>,
        /// The password for Redis.
        password_file: Option<Password>,
        /// The sentinels that tell which server is the primary.
        sentinels: Vec<RedisUrl>,
        /// The password for the sentinels.
        sentinel_password_file: Option<Password>,
        /// The certificate authorities to trust for `rediss://` instead of the system's, in PEM.
        ca_file: Option<File>,
        /// The only certificates that the servers may have.
        fingerprints: Fingerprints,
        /// The name that the certificates must have, instead of each server's host name.
        tls_name: Option<ServerName<'static>>,
        /// The client certificate for a Redis that requires one, in PEM.
        cert: Option<File>,
        /// The private key of `cert`, in PEM.
        key: Option<File>,
        /// The name within which replicas share. `None` means a digest of `upstream.urls`.
        namespace: Option<String>,
        /// Whether the answers of `[[public]]` accounts are shared too, besides anonymous ones.
        share_public: bool = "false",
        /// How long a miss waits for Redis before it goes to the directory.
        timeout: Duration = "100ms" where at_least_1ms,
        /// The size above which an answer is not shared.
        max_answer_size: Size = "1MiB" where between(Size(0), Size(16 << 20), "at most 16MiB"),
    }
}

impl Fleet {
    /// Returns whether Redis or any sentinel is reached over TLS.
    pub fn uses_tls(&self) -> bool {
        self.url.iter().chain(&self.sentinels).any(RedisUrl::is_tls)
    }
}

section! {
    /// The `[admin]` table: where operators reach a running proxy.
    Admin {
        /// The address of the read-only HTTP server, with the status page and the metrics.
        http: Option<Address>,
        /// The path of the Unix socket for `ttldap stats`, `explain` and `invalidate`.
        socket: Option<PathBuf>,
        /// The socket's owner, by name or number. `None` means the user that the proxy runs as.
        socket_owner: Option<String>,
        /// The socket's group, by name or number. `None` means the group that the proxy runs as.
        socket_group: Option<String>,
        /// The socket's permissions. Whoever may open it can run the commands.
        socket_mode: Mode = "0600",
    }
}

impl Admin {
    /// Returns whether the HTTP server or the socket is configured.
    pub fn is_on(&self) -> bool {
        self.http.is_some() || self.socket.is_some()
    }
}

section! {
    /// The `[server]` table: the proxy's own process.
    Server {
        /// The number of worker threads, or 0 for one for each core.
        threads: usize = "0" where between(0, 1024, "at most 1024"),
        /// The user, by name or number, that a proxy started as root becomes once it has its ports.
        user: Option<String>,
        /// The group that it takes with `user`, by name or number. `None` means the user's own.
        group: Option<String>,
    }
}

// The checks that follow `where` above. Each error is a hint that says what to write instead.

/// Checks a timeout for which 0 has no meaning.
fn at_least_1ms(timeout: &Duration) -> Result<(), String> {
    let check = at_least(Duration::from_millis(1), "1ms");
    check(timeout)
}

/// Returns a check that a value is `least` or more. `least_text` is that bound, for the hint.
fn at_least<T: PartialOrd>(least: T, least_text: &str) -> impl Fn(&T) -> Result<(), String> {
    move |value| if *value >= least { Ok(()) } else { Err(format!("use at least {least_text}")) }
}

/// Returns a check that a value is in `least..=most`. `range_text` is that range, for the hint.
fn between<T: PartialOrd>(
    least: T,
    most: T,
    range_text: &str,
) -> impl Fn(&T) -> Result<(), String> {
    let range = least..=most;
    move |value| {
        if range.contains(value) { Ok(()) } else { Err(format!("it must be {range_text}")) }
    }
}
