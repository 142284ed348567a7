//! Tracks the binds on a client's *own connection* to the directory, and so who the directory may
//! take that connection for.

use super::bind_monitor::BindMonitor;
use super::identity::Identity;
use super::opening::Opening;
use crate::clock::Time;
use crate::ldap::{self, Bind, Credentials, Frame, ResultCode};
use crate::proxy::invalidation::{WriteInvalidator, Writer};
use crate::upstream::Failure;

/// What the binds on one connection have made of it.
pub struct CarriedBinds {
    /// Who the directory takes the client for. That decides how much a write invalidates if its
    /// outcome is unknown.
    pub writer: Writer,
    /// Whether it has had a login or any of the client's binds, whatever the result.
    pub has_any: bool,
    /// Whether the directory has ever accepted a bind on it that was not anonymous.
    pub has_login: bool,
    /// Whether it may still be bound as someone else, because it was taken from a pool for a bind
    /// and none has been accepted since. It may then carry nothing but ordinary binds.
    pub has_foreign_identity: bool,
    /// Whether a bind has failed on it, or has had a name that is not public.
    pub has_failed_or_private: bool,
    /// Whether the server has answered its last bind with `busy` or `unavailable`.
    pub was_last_declined: bool,
    pending: Option<PendingBind>,
}

/// A bind whose response is awaited.
struct PendingBind {
    /// The client's identity, if the directory accepts the bind.
    claimed: Identity,
    /// The connection's writer, if the directory accepts the bind.
    writer: Writer,
    monitor: BindMonitor,
}

impl CarriedBinds {
    /// Describes a connection that comes about by `opening`.
    pub fn after(opening: &Opening) -> Self {
        let (writer, has_login) = match opening {
            Opening::Unbound | Opening::Anonymous => (Writer::anonymous(), false),
            Opening::Account { pool, then_anonymous } => {
                let account = pool.account().filter(|_| !then_anonymous);
                (account.map_or(Writer::UNNAMED, |it| Writer::named(it.dn.as_bytes())), true)
            }
            Opening::Reused(connection) => (Writer::UNNAMED, connection.has_login),
        };
        Self {
            writer,
            has_any: has_login,
            has_login,
            has_foreign_identity: matches!(opening, Opening::Reused(_)),
            has_failed_or_private: false,
            was_last_declined: false,
            pending: None,
        }
    }

    /// Returns the identity that the bind in flight claims, if there is one.
    pub fn claimed_identity(&self) -> Option<Identity> {
        self.pending.as_ref().map(|bind| bind.claimed)
    }

    /// Returns when the bind in flight will be slow, or will have timed out.
    pub fn deadline(&self) -> Option<Time> {
        self.pending.as_ref()?.monitor.deadline()
    }

    /// Notes that the bind in `request` is queued, and claims this identity.
    pub fn begin(&mut self, request: &Frame, claimed: Identity) {
        let monitor = BindMonitor::new(request);
        self.pending = Some(PendingBind { claimed, writer: writer_after(request), monitor });
        self.has_any = true;
    }

    /// Returns what times the bind in flight, if there is one.
    pub fn monitor(&mut self) -> Option<&mut BindMonitor> {
        self.pending.as_mut().map(|bind| &mut bind.monitor)
    }

    /// Keeps the bind in flight, if there is one, from giving the client a public identity.
    pub fn make_pending_private(&mut self) {
        if let Some(bind) = &mut self.pending {
            bind.claimed = bind.claimed.without_partition();
        }
    }

    /// Ends the bind in flight with `response`, and returns the identity that it claimed. `writes`
    /// hears of it, since a failed bind may have locked its entry.
    pub fn finish(&mut self, response: &[u8], writes: &WriteInvalidator) -> Option<Identity> {
        let PendingBind { claimed, writer, .. } = self.pending.take()?;
        let is_accepted = ldap::has_code(response, ResultCode::Success);
        self.has_login |= is_accepted && claimed != Identity::ANONYMOUS;
        self.has_foreign_identity &= !is_accepted;
        self.has_failed_or_private |= !is_accepted || claimed.partition().is_none();
        self.was_last_declined = Failure::if_declined(response).is_some();

        if let Some(name) = writer.name().filter(|_| !writer.is_anonymous()) {
            writes.finish_bind(name, response);
        }
        self.writer = if is_accepted { writer } else { Writer::UNNAMED };
        Some(claimed)
    }
}

/// Returns who writes on the connection after this bind, if the directory accepts it. The name
/// counts only if the directory checks a password for it.
fn writer_after(bind: &Frame) -> Writer {
    match Bind::parse(bind.body()) {
        Ok(Bind { name, credentials: Credentials::Password, .. }) => Writer::named(name),
        Ok(Bind { credentials: Credentials::Empty, .. }) => Writer::anonymous(),
        _ => Writer::UNNAMED,
    }
}
