//! The proxy's end of the admin socket, which carries out `stats`, `invalidate` and `explain`.
//!
//! Each connection brings one command, and has a task of its own. The parent module describes the
//! protocol. Every error here is a message that the command line shows to its user.

use std::io;
use std::sync::Arc;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::time::timeout;
use tracing::info;

use super::{MAX_LINE_LEN, TIMEOUT};
use crate::admin::Admin;
use crate::admin::suggestions::Audience;
use crate::config::Preload;
use crate::ldap::Dn;
use crate::proxy::invalidation::{Cause, Change};

/// Serves one connection to the admin socket. If it fails or takes too long, it is just closed.
pub async fn serve(admin: Arc<Admin>, mut stream: UnixStream) {
    let _ = timeout(TIMEOUT, exchange(&admin, &mut stream)).await;
}

/// Reads the request, carries it out, and writes the reply.
async fn exchange(admin: &Admin, stream: &mut UnixStream) -> io::Result<()> {
    let mut line = Vec::new();
    BufReader::new((&mut *stream).take(MAX_LINE_LEN)).read_until(b'\n', &mut line).await?;

    // A line that is not JSON is answered like an unknown command.
    let request = serde_json::from_slice(&line).unwrap_or(Value::Null);
    let reply = match run(admin, &request).await {
        Ok(value) => json!({ "ok": value }),
        Err(message) => json!({ "error": message }),
    };

    stream.write_all(format!("{reply}\n").as_bytes()).await
}

/// Carries out `request`, which is `[command, arguments]`, and returns the value for the reply.
async fn run(admin: &Admin, request: &Value) -> Result<Value, String> {
    let command = request[0].as_str();
    let arguments = &request[1];
    match command {
        Some("stats") => Ok(admin.status(Audience::Operator)),
        Some("invalidate") => invalidate(admin, arguments),
        Some("explain") => explain(admin, arguments).await,
        _ => Err("the running proxy does not know this command; is it another version?".into()),
    }
}

/// Invalidates every answer that reaches into the subtree whose DN is `arguments`.
fn invalidate(admin: &Admin, arguments: &Value) -> Result<Value, String> {
    let text = match arguments.as_str() {
        Some(text) if Dn::parse_leniently(text.as_bytes()).is_some() => text,
        _ => return Err("write a DN, such as ou=people,dc=example,dc=org".into()),
    };

    // The strict parser also refuses a spelling that servers read in different ways. That may mean
    // any subtree, so everything is invalidated.
    let subtree = Dn::parse(text.as_bytes()).unwrap_or(Dn::ROOT);
    admin.proxy.process.invalidator.invalidate(&Change::Purge(subtree), Cause::Command);
    info!(subtree = ?text, "invalidated by command");
    Ok(Value::Null)
}

/// Explains how the cache treats the search in `arguments`, an object with the keys of a
/// `[[preload]]` section. A key whose value is not a string, such as `null`, keeps its default.
async fn explain(admin: &Admin, arguments: &Value) -> Result<Value, String> {
    let fields = arguments.as_object().into_iter().flatten();
    let pairs = fields.filter_map(|(key, value)| Some((key.as_str(), value.as_str()?)));
    let search = Preload::from_pairs(pairs)?;

    let explanation = admin.proxy.current().explain(&search).await;
    Ok(json!(explanation))
}
