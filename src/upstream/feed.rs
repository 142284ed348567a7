//! The change feed: a connection on which the directory reports its changes.
//!
//! A feed is a search that never ends, in one of three protocols ([`Protocol`]): persistent search,
//! RFC 4533, or Active Directory's change notification. [`FeedSupport`] learns which of them a
//! server offers, and [`Feed`] starts one and returns each response as a [`FeedMessage`]. The
//! caller, a `[[watch]]` task or `ttldap check`, interprets the responses.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::timeout;

use super::health::health_check_request;
use super::{Connection, Failure, ServerId};
use crate::clock::Time;
use crate::ldap::feed::{self, Protocol};
use crate::ldap::{
    self, Dn, Entry, Frame, Match, MessageId, ResultCode, UNSOLICITED_ID, build, op,
};
use crate::metrics::Meter;
use crate::net::MessageStream;

/// The message ID of the feed's search. It is far from the IDs that the connection used before.
const FEED_ID: MessageId = 1 << 30;

/// The message ID of each health check that is sent on the feed's connection.
const HEALTH_CHECK_ID: MessageId = FEED_ID + 1;

/// A running change feed, which has a connection to itself.
pub struct Feed {
    /// The server that reports the changes.
    pub server: ServerId,
    /// Which of its addresses the feed comes from.
    pub address: Option<SocketAddr>,
    /// The RFC 4533 cookie for the state from which it reports, if there is one.
    pub first_cookie: Vec<u8>,
    stream: MessageStream,
    /// Counts the feed's requests.
    meter: Meter,
    /// The longest that the server may stay silent after a health check was sent.
    timeout: Duration,
    /// Whether a health check has been sent, and its result has not come yet.
    awaits_health_check: bool,
    /// When the last health check was sent, or else when the feed started.
    last_check_at: Time,
    /// Whether the next health check is not to wait for its interval.
    is_check_requested: bool,
    /// When the server last sent anything, or was last sent a health check.
    last_activity_at: Time,
}

/// What a feed brings.
pub enum FeedMessage {
    /// A response to the feed's search.
    Report(Frame),
    /// The server has answered the health check that was sent `at` this time.
    Alive { at: Time },
}

impl FeedMessage {
    /// Returns roughly how many bytes of memory it takes.
    pub fn size(&self) -> usize {
        match self {
            Self::Report(report) => size_of::<Self>() + report.raw().len(),
            Self::Alive { .. } => size_of::<Self>(),
        }
    }
}

impl Feed {
    /// Starts a feed of the changes under `base`, whose entries show `attributes`.
    ///
    /// The feed's search is only queued here, and [`Self::next`] sends it. The first
    /// [`FeedMessage::Alive`] shows that the server has accepted the search.
    pub async fn start(
        mut connection: Connection,
        protocol: Protocol,
        base: &[u8],
        attributes: &[&str],
        timeout: Duration,
    ) -> Result<Self, Failure> {
        // Without a cookie that stands for the present, RFC 4533 would first send every entry.
        let mut cookie = Vec::new();
        if protocol == Protocol::Sync {
            let done = connection.read(&feed::cookie_request(base), |_| {}).await?;
            cookie.extend(feed::cookie(done.body()).unwrap_or_default());
        }

        let server = connection.server;
        let address = connection.address;
        let (mut stream, meter) = connection.into_parts();
        meter.count_request(op::SEARCH);
        stream.outbox.send(FEED_ID, &protocol.request(base, attributes, &cookie));
        Ok(Self {
            server,
            address,
            first_cookie: cookie,
            stream,
            meter,
            timeout,
            awaits_health_check: false,
            last_check_at: Time::now(),
            is_check_requested: false,
            last_activity_at: Time::now(),
        })
    }

    /// Waits for the feed's next message. It may be cancelled at any time.
    ///
    /// The server is sent a health check `check_interval` after the last one, or after the start.
    /// An error means that the feed is over: the server ended the search, the connection failed, or
    /// the server fell silent with a health check unanswered.
    pub async fn next(&mut self, check_interval: Duration) -> Result<FeedMessage, Failure> {
        loop {
            let Some(frame) = self.stream.next_frame()? else {
                self.read_or_send_health_check(check_interval).await?;
                continue;
            };

            // Notifications are skipped, except for a Notice of Disconnection. That one counts as a
            // final response below.
            if frame.id == UNSOLICITED_ID && !ldap::is_notice_of_disconnection(frame.body()) {
                continue;
            }

            let is_final = op::is_final(frame.op());
            if frame.id == HEALTH_CHECK_ID {
                if !is_final {
                    continue;
                }
                self.awaits_health_check = false;
                return Ok(FeedMessage::Alive { at: self.last_check_at });
            }

            if is_final {
                return Err(ended_by_server(&frame));
            }
            return Ok(FeedMessage::Report(frame));
        }
    }

    /// Has the next health check sent as soon as no other is unanswered.
    pub fn request_health_check(&mut self) {
        self.is_check_requested = true;
    }

    /// Returns whether a health check is unanswered.
    pub fn awaits_health_check(&self) -> bool {
        self.awaits_health_check
    }

    /// Returns whether more bytes have already been read, as happens during a burst of changes.
    pub fn has_more(&self) -> bool {
        !self.stream.input().is_empty()
    }

    /// Queues a health check if one is due, and otherwise waits for more input until it is. While a
    /// health check is unanswered, silence is a failure.
    async fn read_or_send_health_check(&mut self, check_interval: Duration) -> Result<(), Failure> {
        if self.awaits_health_check {
            let time_left = (self.last_activity_at + self.timeout).since(Time::now());
            let read = timeout(time_left, self.stream.read_more()).await;
            read.map_err(|_elapsed| Failure::TIMEOUT)??;
            self.last_activity_at = Time::now();
            return Ok(());
        }

        let now = Time::now();
        let time_left = (self.last_check_at + check_interval).since(now);
        if time_left.is_zero() || self.is_check_requested {
            self.stream.outbox.send(HEALTH_CHECK_ID, &health_check_request());
            self.meter.count_request(op::SEARCH);
            self.awaits_health_check = true;
            self.is_check_requested = false;
            self.last_check_at = now;
            self.last_activity_at = now;
        } else if let Ok(read) = timeout(time_left, self.stream.read_more()).await {
            read?;
        }
        Ok(())
    }
}

/// Returns the failure of a feed that the server has ended with the final response `done`.
fn ended_by_server(done: &Frame) -> Failure {
    let result = ldap::describe_result(done.body());
    let hint = if ldap::has_code(done.body(), ResultCode::UnavailableCriticalExtension) {
        "; enable it for this base (in OpenLDAP, overlay syncprov)"
    } else {
        ""
    };
    Failure::Lost(format!("the directory ended it with {result}{hint}"))
}

/// What a server's root DSE says about change feeds.
#[derive(Default)]
pub struct FeedSupport {
    /// The protocols that the server lists in `supportedControl`, best first.
    pub protocols: Vec<Protocol>,
    /// The DNs that the server lists in `namingContexts`.
    pub naming_contexts: Vec<Vec<u8>>,
}

impl FeedSupport {
    /// Reads the root DSE. Both lists are empty if the server does not show it.
    pub async fn read(connection: &mut Connection) -> Result<Self, Failure> {
        let mut support = Self::default();
        let request = build::read_entry(b"", &["supportedControl", "namingContexts"]);
        let visit = |body: &[u8]| {
            if let Ok(root_dse) = Entry::parse(body) {
                support = Self::from_root_dse(&root_dse);
            }
        };

        connection.read(&request, visit).await?;
        Ok(support)
    }

    fn from_root_dse(root_dse: &Entry) -> Self {
        let is_offered = |protocol: &Protocol| {
            root_dse.values("supportedControl").any(|oid| oid == protocol.oid())
        };
        Self {
            protocols: Protocol::ALL.into_iter().filter(is_offered).collect(),
            naming_contexts: root_dse.values("namingContexts").map(Vec::from).collect(),
        }
    }

    /// Returns the base at which to start a feed of `protocol`, so as to see every change under
    /// `base`.
    ///
    /// That is `base` itself, except with change notification. Active Directory reports only whole
    /// naming contexts, and moves deleted entries out of their subtree. So there it is the nearest
    /// naming context that may hold `base`, if there is one.
    pub fn base_for<'a>(&'a self, protocol: Protocol, base: &'a [u8]) -> &'a [u8] {
        if protocol != Protocol::Notification {
            return base;
        }

        let candidates = self.naming_contexts.iter().filter(|context| may_lie_under(base, context));
        match candidates.max_by_key(|context| context.len()) {
            Some(nearest) => nearest,
            None => base,
        }
    }
}

/// Returns whether a server may take the DN `name` for `ancestor` or for an entry below it. Returns
/// false if either is not a DN.
fn may_lie_under(name: &[u8], ancestor: &[u8]) -> bool {
    let Some(name) = Dn::parse_leniently(name) else { return false };
    let Some(ancestor) = Dn::parse_leniently(ancestor) else { return false };
    name.lies_under(&ancestor) != Match::No
}
