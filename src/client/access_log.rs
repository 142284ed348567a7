//! Follows one client's operations from request to final response, and writes a line to the access
//! log for each.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::Value;

use super::ConnectionInfo;
use crate::clock::Time;
use crate::ldap::{
    self, Bind, Credentials, Frame, MessageId, ResultCode, Search, op, result_names,
};
use crate::metrics::{self, AccessLog, CacheStatus, Fields, Label};
use crate::net::SentResponse;

/// Gathers the access log's lines for one client.
///
/// Every operation gets exactly one line. One that is still unanswered when the tracker is dropped
/// gets it then, without a result code.
pub struct AccessLogTracker {
    log: Arc<AccessLog>,
    info: ConnectionInfo,
    /// The name in the last bind, if the directory accepted that.
    bound_as: Option<String>,
    /// The operations that have begun and not ended. They are those in flight, and at most one more
    /// whose responses wait for room in the client's outbox.
    unanswered: HashMap<MessageId, Operation, ahash::RandomState>,
}

/// What is known so far for the line of one operation.
struct Operation {
    /// The request's BER tag, which gives the kind of operation.
    tag: u8,
    began: Time,
    /// The fields that describe the request: its DN or OID, and a search's scope and filter.
    request_fields: Fields,
    /// How the cache dealt with a search, a compare or a bind, once that is known.
    cache_status: Option<CacheStatus>,
    /// The OID of the control because of which it has bypassed the cache.
    control: Option<String>,
    /// The number of entries that a search has been sent.
    entries: u64,
    /// The name that a bind claims. It is logged only if the bind succeeds, since a name that fails
    /// may be a mistyped password.
    claimed_name: Option<String>,
}

impl AccessLogTracker {
    /// Makes the tracker for the connection that `info` identifies.
    pub fn new(log: Arc<AccessLog>, info: ConnectionInfo) -> Self {
        Self { log, info, bound_as: None, unanswered: HashMap::default() }
    }

    /// Starts to follow a request. One that will get no response is logged at once.
    pub fn begin(&mut self, request: &Frame, now: Time) {
        let operation = Operation {
            tag: request.op(),
            began: now,
            request_fields: request_fields(request),
            cache_status: None,
            control: None,
            entries: 0,
            claimed_name: claimed_name(request),
        };

        // The target of an Abandon will get no final response, so it ends here.
        if let Ok(target) = ldap::abandoned_id(request.body()) {
            self.end(target, None);
        }

        // A request whose ID is still in use is not answered either.
        let gets_no_response = matches!(operation.tag, op::ABANDON | op::UNBIND)
            || self.unanswered.contains_key(&request.id);
        if gets_no_response {
            self.write_line(request.id, operation, None);
        } else {
            self.unanswered.insert(request.id, operation);
        }
    }

    /// Notes how the cache dealt with the request that has this ID, and which `control` has made it
    /// bypass the cache, if one has.
    pub fn set_cache_status(
        &mut self,
        id: MessageId,
        cache_status: CacheStatus,
        control: Option<&str>,
    ) {
        if let Some(operation) = self.unanswered.get_mut(&id) {
            operation.cache_status = Some(cache_status);
            operation.control = control.map(str::to_owned);
        }
    }

    /// Counts an entry that was queued for the client, or ends an operation on its final response.
    pub fn note_response(&mut self, response: SentResponse) {
        match response {
            SentResponse::Entry(id) => {
                if let Some(operation) = self.unanswered.get_mut(&id) {
                    operation.entries += 1;
                }
            }
            SentResponse::Final { id, code } => self.end(id, code),
        }
    }

    /// Logs the operation with this ID, if it is being followed. `code` is its result code, if it
    /// has one.
    fn end(&mut self, id: MessageId, code: Option<i64>) {
        let Some(mut operation) = self.unanswered.remove(&id) else { return };

        if operation.tag == op::BIND {
            // A bind ends whatever came before it (RFC 4511, 4.2.1), which is logged under the old
            // name.
            self.end_all_unanswered();

            let is_accepted = code == Some(ResultCode::Success as i64);
            self.bound_as = if is_accepted { operation.claimed_name.take() } else { None };
        }

        self.write_line(id, operation, code);
    }

    /// Logs every operation that is still being followed, without a result code.
    fn end_all_unanswered(&mut self) {
        for (id, operation) in std::mem::take(&mut self.unanswered) {
            self.write_line(id, operation, None);
        }
    }

    /// Writes one line: who asked, what they asked, and how it ended.
    fn write_line(&self, id: MessageId, operation: Operation, code: Option<i64>) {
        let Operation { tag, began, request_fields, cache_status, control, entries, .. } =
            operation;

        let leading_fields = [
            ("connection", self.info.serial_number.into()),
            ("peer", self.info.peer.map(|peer| peer.to_string()).into()),
            ("as", self.bound_as.clone().into()),
            ("id", id.into()),
            ("op", metrics::Operation::of(tag).label().into()),
        ];
        let result_fields: [(_, Value); 7] = [
            ("code", code.into()),
            ("entries", (tag == op::SEARCH).then_some(entries).into()),
            ("outcome", cache_status.map(|status| status.outcome().label()).into()),
            ("reason", cache_status.and_then(CacheStatus::reason).into()),
            ("micros", (Time::now().since(began).as_micros() as u64).into()),
            ("result", code.map(result_names::name_of).into()),
            ("control", control.into()),
        ];

        let fields = leading_fields.into_iter().chain(request_fields).chain(result_fields);
        self.log.write(fields.collect());
    }
}

impl Drop for AccessLogTracker {
    fn drop(&mut self) {
        self.end_all_unanswered();
    }
}

/// Returns the fields that describe a request. A filter is shown without its values, since some
/// clients put passwords in it.
fn request_fields(request: &Frame) -> Fields {
    let target_key = if request.op() == op::EXTENDED { "oid" } else { "dn" };
    let target = ldap::target(request.body()).map(loggable_text);
    let mut fields = vec![(target_key, target.into())];

    if let Ok(search) = Search::parse(request.body()) {
        fields.push(("scope", search.scope.label().into()));
        fields.push(("filter", ldap::shape(search.filter).into()));
    } else if let Ok(compare) = ldap::Compare::parse(request.body()) {
        fields.push(("filter", compare.shape().into()));
    }
    fields
}

/// Returns how the log names the client if this request is a bind and succeeds: by its bind name,
/// or by its SASL mechanism. Returns `None` for a bind with neither a password nor a mechanism.
fn claimed_name(request: &Frame) -> Option<String> {
    let bind = Bind::parse(request.body()).ok()?;
    match bind.credentials {
        Credentials::Password => Some(loggable_text(bind.name)),
        Credentials::Sasl { mechanism } => Some(format!("SASL {}", loggable_text(mechanism))),
        Credentials::Empty | Credentials::Other => None,
    }
}

/// Returns the start of a client's bytes as text, short enough for a log field.
fn loggable_text(bytes: &[u8]) -> String {
    ldap::excerpt(bytes).into_owned()
}
