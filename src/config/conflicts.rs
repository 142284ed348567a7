//! Finds the mistakes in a configuration that no single value shows: a required key that is
//! missing, or settings that do not fit together.
//!
//! Each value has already been checked alone, as it was read. The loader calls [`Config::check`]
//! once the file, variables and flags have all been applied, and adds to the error the place at
//! which the blamed setting was written.

use super::{Admin, Base, Config, Fleet, TlsClient, UpstreamUrl};

/// A mistake that [`Config::check`] found.
pub struct Conflict {
    /// The name of what is to blame: a key (`upstream.urls`), a whole table (`fleet`), one table of
    /// a list by its index from 0 (`rule.2`), or a key of that (`listen.0.anonymous_as`).
    pub setting: String,
    /// What is wrong, with a hint on how to fix it.
    pub problem: String,
}

impl Config {
    /// Checks the settings against each other, and returns the first conflict.
    pub(super) fn check(&self) -> Result<(), Conflict> {
        self.check_upstream()?;
        self.check_listeners()?;
        self.check_accounts()?;
        self.check_rules()?;
        self.check_preloads_and_watches()?;
        self.check_fleet()?;
        self.check_dependent_keys()
    }

    /// Checks that a directory is named, that it is not the proxy itself, and that each TLS setting
    /// has a URL to apply to.
    fn check_upstream(&self) -> Result<(), Conflict> {
        let upstream = &self.upstream;
        if upstream.urls.is_empty() {
            return conflict(
                "upstream.urls",
                "no directory is named; pass --upstream ldap://HOST, set TTLDAP_UPSTREAM, or put \
                 urls = [\"ldap://HOST\"] under [upstream]",
            );
        }

        for url in &upstream.urls {
            if self.listen.iter().any(|listen| UpstreamUrl::Server(listen.url.clone()) == *url) {
                return conflict(
                    "upstream.urls",
                    format!("{url} is the proxy's own address; name the directory instead"),
                );
            }
        }

        let is_plain_tcp = |url: &UpstreamUrl| !url.is_tls() && !url.is_unix();
        if upstream.starttls && !upstream.urls.iter().any(is_plain_tcp) {
            return conflict(
                "upstream.starttls",
                "starttls is for ldap:// URLs, and there is none; remove it",
            );
        }

        if !upstream.dns_servers.is_empty() && !upstream.urls.iter().any(UpstreamUrl::needs_dns) {
            return conflict(
                "upstream.dns_servers",
                "dns_servers is for the names in upstream.urls, and there is none; remove it",
            );
        }

        let hint = "TLS; use an ldaps:// URL, or set starttls = true";
        check_tls_client(&upstream.tls(), upstream.uses_tls(), hint)
    }

    /// Checks that the proxy has a certificate and its key if a listener needs them.
    fn check_listeners(&self) -> Result<(), Conflict> {
        let has_cert = self.tls.cert.is_some();
        check_cert_and_key("tls", has_cert, self.tls.key.is_some())?;

        for (index, listen) in self.listen.iter().enumerate() {
            let needs_cert = listen.url.is_tls() || listen.require_tls;
            if needs_cert && !has_cert {
                return conflict(
                    format!("listen.{index}"),
                    "ldaps:// and require_tls need a certificate; set cert and key under [tls]",
                );
            }

            if let Some(name) = &listen.anonymous_as
                && self.account(name).is_none()
            {
                let problem = format!("anonymous_as is {name:?}, which is not in [[public]]");
                return conflict(format!("listen.{index}.anonymous_as"), problem);
            }
        }
        Ok(())
    }

    /// Checks that each `[[public]]` account is complete, and is listed only once.
    fn check_accounts(&self) -> Result<(), Conflict> {
        for (index, account) in self.public.iter().enumerate() {
            let setting = format!("public.{index}");
            if account.dn.is_empty() || account.password_file.is_none() {
                return conflict(setting, "[[public]] needs both dn and password_file");
            }

            if account.dn.contains(char::is_control) {
                let problem = format!("the dn {:?} has a control character", account.dn);
                return conflict(setting, problem);
            }

            // A lookup finds the first account with a name, however each of them spells it.
            let first_with_name = self.account(&account.dn);
            if first_with_name.is_some_and(|first| !std::ptr::eq(first, account)) {
                return conflict(setting, format!("{} is listed twice; remove one", account.dn));
            }
        }
        Ok(())
    }

    /// Checks that no rule's `propagate` lists just one attribute, since propagation answers a
    /// lookup by one attribute from a lookup by another, and that `cache.read_ttl` allows each
    /// rule.
    fn check_rules(&self) -> Result<(), Conflict> {
        for (index, rule) in self.rule.iter().enumerate() {
            if rule.propagate.len() == 1 {
                return conflict(
                    format!("rule.{index}"),
                    "propagate needs at least two attributes, such as uid and uidNumber",
                );
            }

            let adds_attributes = rule.dns_ttl || rule.revalidate || !rule.propagate.is_empty();
            if adds_attributes && !self.cache.read_ttl {
                return conflict(
                    format!("rule.{index}"),
                    "dns_ttl, revalidate and propagate add attributes to searches, which \
                     cache.read_ttl = false forbids; remove one or the other",
                );
            }
        }
        Ok(())
    }

    /// Checks the base and the account of each `[[preload]]` and `[[watch]]`, and each `index`.
    fn check_preloads_and_watches(&self) -> Result<(), Conflict> {
        for (index, preload) in self.preload.iter().enumerate() {
            let account = preload.r#as.as_deref();
            self.check_base_and_account("preload", index, preload.base.as_ref(), account)?;
            if let Some(problem) = preload.problem_of_index() {
                return conflict(format!("preload.{index}"), problem);
            }
        }

        for (index, watch) in self.watch.iter().enumerate() {
            let account = watch.r#as.as_deref();
            self.check_base_and_account("watch", index, watch.base.as_ref(), account)?;
        }
        Ok(())
    }

    /// Checks that the table at `index` of `list` has a base, and that `account`, which is its `as`
    /// key, names a `[[public]]` account if it is set.
    fn check_base_and_account(
        &self,
        list: &str,
        index: usize,
        base: Option<&Base>,
        account: Option<&str>,
    ) -> Result<(), Conflict> {
        let setting = format!("{list}.{index}");
        if base.is_none() {
            return conflict(setting, format!("[[{list}]] needs a base"));
        }

        if account.is_some_and(|name| self.account(name).is_none()) {
            return conflict(
                setting,
                "`as` must be the dn of a [[public]] account; leave it out for anonymous",
            );
        }
        Ok(())
    }

    /// Checks that a `[fleet]` that sets anything has a URL, that its other keys apply to that URL,
    /// and that the namespace is well formed.
    fn check_fleet(&self) -> Result<(), Conflict> {
        let fleet = &self.fleet;
        let is_configured = *fleet != Fleet::default();
        if is_configured && fleet.url.is_none() {
            return conflict("fleet", "[fleet] needs a url, such as redis://HOST");
        }

        check_tls_client(&fleet.tls(), fleet.uses_tls(), "a rediss:// URL")?;

        if fleet.sentinels.is_empty() {
            if fleet.sentinel_password_file.is_some() {
                let problem = "sentinel_password_file needs `sentinels` beside it";
                return conflict("fleet.sentinel_password_file", problem);
            }
        } else if fleet.url.as_ref().is_some_and(|url| url.as_primary_name().is_none()) {
            return conflict(
                "fleet.url",
                "with sentinels, the URL has the name under which they know the primary, and no \
                 port, as in redis://mymaster",
            );
        }

        let is_legal = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        if let Some(namespace) = &fleet.namespace
            && (namespace.is_empty() || !namespace.bytes().all(is_legal))
        {
            return conflict(
                "fleet.namespace",
                "write the namespace with letters, digits, and - . _",
            );
        }
        Ok(())
    }

    /// Checks the keys that have no effect unless another key of their table is set.
    fn check_dependent_keys(&self) -> Result<(), Conflict> {
        let needs = |setting: &str, other_key: &str| {
            conflict(setting, format!("{setting} needs `{other_key}` beside it"))
        };

        let admin = &self.admin;
        if admin.socket.is_none() {
            if admin.socket_owner.is_some() {
                return needs("admin.socket_owner", "socket");
            }
            if admin.socket_group.is_some() {
                return needs("admin.socket_group", "socket");
            }
            if admin.socket_mode != Admin::default().socket_mode {
                return needs("admin.socket_mode", "socket");
            }
        }

        if self.log.access_format.is_some() && self.log.access.is_none() {
            return needs("log.access_format", "access");
        }

        if self.server.group.is_some() && self.server.user.is_none() {
            return needs("server.group", "user");
        }
        Ok(())
    }
}

/// Checks that a table has `settings` for TLS only if it `uses_tls`. `need` says how to turn that
/// on.
fn check_tls_client(settings: &TlsClient, uses_tls: bool, need: &str) -> Result<(), Conflict> {
    if let Some(key) = settings.first_key_set()
        && !uses_tls
    {
        return conflict(format!("{}.{key}", settings.table), format!("{key} needs {need}"));
    }
    check_cert_and_key(settings.table, settings.cert.is_some(), settings.key.is_some())
}

/// Checks that `table` sets both `cert` and `key`, or neither. The one that is set is blamed, since
/// only that has a place to point to.
fn check_cert_and_key(table: &str, has_cert: bool, has_key: bool) -> Result<(), Conflict> {
    if has_cert == has_key {
        return Ok(());
    }

    let blamed_key = if has_cert { "cert" } else { "key" };
    conflict(format!("{table}.{blamed_key}"), format!("set both cert and key under [{table}]"))
}

/// Returns the error of a check that failed.
fn conflict(setting: impl Into<String>, problem: impl Into<String>) -> Result<(), Conflict> {
    Err(Conflict { setting: setting.into(), problem: problem.into() })
}
