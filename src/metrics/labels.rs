//! The outcomes and reasons that the proxy reports, each with its label.
//!
//! A *label* is the released name of one outcome or reason, such as `hit` or `no_copy`. It is the
//! same in logs, metrics and `ttldap explain`. Each enum of labels is declared once, with the
//! `labels!` macro. [`CacheStatus`] joins a search's outcome and its reason in one value.
//!
//! In these texts, a *copy* is a stored answer, a *fetch* sends a search to the directory, and a
//! *replica* is another ttldap process that shares answers through Redis.

use crate::ldap::op;

/// An enum whose variants each have a label and a meaning. The `labels!` macro implements it.
pub trait Label: Copy + 'static {
    /// Every variant, in the order of declaration.
    const ALL: &[Self];

    /// Returns the variant's position in [`Self::ALL`].
    fn index(self) -> usize;

    /// Returns the variant's released name, as in logs and metrics.
    fn label(self) -> &'static str;

    /// Returns a sentence that explains the variant to an operator.
    fn meaning(self) -> &'static str;
}

/// Declares an enum from lines of the form `Variant = "label",` and implements [`Label`] for it.
///
/// Each variant needs a doc comment of exactly one line. That line becomes its [`Label::meaning`],
/// so it is text that the program can show to users.
macro_rules! labels {
    (
        $(#[$doc:meta])*
        $name:ident {
            $(#[doc = $meaning:literal] $variant:ident = $label:literal,)*
        }
    ) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name {
            $(#[doc = $meaning] $variant,)*
        }

        impl Label for $name {
            const ALL: &[Self] = &[$(Self::$variant,)*];

            fn index(self) -> usize {
                self as usize
            }

            fn label(self) -> &'static str {
                [$($label,)*][self as usize]
            }

            fn meaning(self) -> &'static str {
                // A doc comment's text starts with the space after its slashes.
                [$($meaning,)*][self as usize].trim_start()
            }
        }
    };
}

labels! {
    /// The kind of a request.
    Operation {
        /// A bind.
        Bind = "bind",
        /// A search, or one page of it.
        Search = "search",
        /// A compare.
        Compare = "compare",
        /// An add.
        Add = "add",
        /// A modify.
        Modify = "modify",
        /// A rename or a move.
        Rename = "rename",
        /// A delete.
        Delete = "delete",
        /// An extended operation, such as StartTLS or a change of password.
        Extended = "extended",
        /// An Abandon, which has no response.
        Abandon = "abandon",
        /// An Unbind, which has no response.
        Unbind = "unbind",
        /// Anything that LDAP does not define.
        Unknown = "unknown",
    }
}

impl Operation {
    /// Returns the kind of a request with this BER tag.
    #[inline]
    pub fn of(tag: u8) -> Self {
        match tag {
            op::BIND => Self::Bind,
            op::SEARCH => Self::Search,
            op::COMPARE => Self::Compare,
            op::ADD => Self::Add,
            op::MODIFY => Self::Modify,
            op::RENAME => Self::Rename,
            op::DELETE => Self::Delete,
            op::EXTENDED => Self::Extended,
            op::ABANDON => Self::Abandon,
            op::UNBIND => Self::Unbind,
            _ => Self::Unknown,
        }
    }
}

labels! {
    /// Who answered a client's bind.
    BindOutcome {
        /// The proxy answered an anonymous bind.
        Anonymous = "anonymous",
        /// The proxy accepted a public account's password, within `bind_ttl`.
        Hit = "hit",
        /// The proxy accepted a public account's password after `bind_ttl`, during an outage.
        Stale = "stale",
        /// It was a public identity's, and was left to the directory.
        Public = "public",
        /// It was anyone else's, and was left to the directory.
        Private = "private",
        /// The proxy refused it.
        Refused = "refused",
    }
}

labels! {
    /// How a search or a compare was answered.
    Outcome {
        /// From a stored answer.
        Hit = "hit",
        /// By its own fetch.
        Miss = "miss",
        /// By another search's fetch, here or on another replica.
        Shared = "shared",
        /// From an expired answer, during an outage.
        Stale = "stale",
        /// By the directory, with no part for the cache.
        Bypass = "bypass",
        /// The proxy answered with its own error: an outage or a limit.
        Error = "error",
    }
}

labels! {
    /// Why a search does not use the cache.
    BypassReason {
        /// The client is neither anonymous nor bound as a `[[public]]` account.
        Private = "private",
        /// The directory refuses the public account's `password_file`.
        AccountRefused = "account_refused",
        /// The proxy does not understand the request.
        Undecodable = "undecodable",
        /// It has a control with which the proxy cannot cache it.
        Control = "control",
        /// It is paged, but starts no sequence and continues none of the proxy's.
        Paged = "paged",
        /// It has the `dontUseCopy` control.
        DontUseCopy = "dont_use_copy",
        /// It reads the root DSE, which has no `cache.root_dse_ttl` or shows a clock.
        RootDse = "root_dse",
        /// It is based in `cn=monitor` or `cn=config`.
        ServerTree = "server_tree",
        /// It asks for no values, so lifetimes would not come back.
        TypesOnly = "types_only",
        /// Its filter holds a password, or it compares an attribute that may be one.
        Password = "password",
        /// Its rule has `cache = false`, or its base is spelled so that its rule is in doubt.
        Rule = "rule",
        /// It is over 1 MiB, or lists over 1,024 different attributes.
        LargeRequest = "large_request",
    }
}

labels! {
    /// Why a search needed a fetch or, from `ZeroLifetime` on, why the next one will too.
    MissReason {
        /// There was no copy: it is new, or its copy was evicted or released.
        NoCopy = "no_copy",
        /// Its copy had expired.
        Expired = "expired",
        /// Its copy had been invalidated.
        Invalidated = "invalidated",
        /// Its copy was older than the client's max age.
        MaxAge = "max_age",
        /// Its answer has a lifetime of 0.
        ZeroLifetime = "zero_lifetime",
        /// Its answer is over `cache.max_result_size` or `cache.max_size`.
        TooLarge = "too_large",
        /// Its answer ends in an error, could not be sorted, or has an intermediate response.
        Incomplete = "incomplete",
        /// The lifetime of a compared or dereferenced entry could not be read.
        Unreadable = "unreadable",
        /// An entry changed while it was read, or the directory would not show it again.
        Changed = "changed",
        /// The client read too slowly for the answer to be recorded.
        SlowClient = "slow_client",
        /// Other large answers were being recorded, and took all the memory for that.
        NoRoom = "no_room",
    }
}

labels! {
    /// Where an invalidation comes from.
    InvalidationSource {
        /// A write through this proxy.
        Write = "write",
        /// The directory's change feed.
        Feed = "feed",
        /// `ttldap invalidate`.
        Command = "command",
        /// Another replica.
        Fleet = "fleet",
    }
}

labels! {
    /// Why a change has invalidated far more answers than it can have altered.
    WideCause {
        /// The configuration, the schema, an access rule or another definition changed.
        Definition = "definition",
        /// An entry with children was renamed, moved or deleted.
        Subtree = "subtree",
        /// A nested, dynamic or unreadable group changed, or many members at once.
        Membership = "membership",
        /// The directory may have renewed the change stamps of entries that referred to a DN.
        Stamps = "stamps",
        /// A public account's rights may have changed, or nothing can be read as it.
        Account = "account",
        /// The changed entry could not be read as any public identity, or not in time.
        UnreadableEntry = "unreadable_entry",
        /// The directory's schema could not be read, or lacks the changed attribute.
        NoSchema = "no_schema",
        /// The effect of an operation, a control or a feed's report is not known.
        UnknownOperation = "unknown_operation",
        /// A changed entry's DN is ambiguous or too long.
        AmbiguousName = "ambiguous_name",
        /// A write may or may not have been applied.
        UnknownOutcome = "unknown_outcome",
        /// A change feed began, and could not catch up on what came before.
        FeedGap = "feed_gap",
        /// The watch had not listed the changed entry, for example because of a size limit.
        UnlistedEntry = "unlisted_entry",
        /// `cache.invalidate_by_attribute` is off.
        Setting = "setting",
        /// `ttldap invalidate` was run.
        Command = "command",
        /// Redis may have lost changes, or a replica of an older release sent one.
        Fleet = "fleet",
    }
}

labels! {
    /// What came of a request to Redis.
    FleetEvent {
        /// A lookup brought an answer that was used.
        Used = "used",
        /// A lookup found nothing.
        Absent = "absent",
        /// A lookup brought an answer that was invalidated, too old, or not allowed here.
        Outdated = "outdated",
        /// A lookup brought something damaged, or of an unknown version.
        Unreadable = "unreadable",
        /// A lookup failed or took too long.
        Failed = "failed",
        /// An answer was stored.
        Filled = "filled",
        /// An answer could not be stored.
        Unfilled = "unfilled",
        /// An invalidation was sent.
        Published = "published",
    }
}

/// How one search was answered: its [`Outcome`], together with the reason where there is one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum CacheStatus {
    /// The search was answered from a stored answer.
    Hit,
    /// The search needed a fetch of its own.
    Miss(MissReason),
    /// The search was answered by another search's fetch, here or on another replica.
    Shared,
    /// The search was answered from an expired answer, during an outage.
    Stale,
    /// The search went to the directory without using the cache.
    Bypass(BypassReason),
    /// The proxy answered with its own error, because of an outage or a limit.
    Error,
}

impl CacheStatus {
    /// Returns the outcome without its reason.
    #[inline]
    pub fn outcome(self) -> Outcome {
        match self {
            Self::Hit => Outcome::Hit,
            Self::Miss(_) => Outcome::Miss,
            Self::Shared => Outcome::Shared,
            Self::Stale => Outcome::Stale,
            Self::Bypass(_) => Outcome::Bypass,
            Self::Error => Outcome::Error,
        }
    }

    /// Returns the label of the reason for a miss or a bypass, and `None` for any other outcome.
    pub fn reason(self) -> Option<&'static str> {
        match self {
            Self::Miss(reason) => Some(reason.label()),
            Self::Bypass(reason) => Some(reason.label()),
            _ => None,
        }
    }

    /// Returns the sentence that explains the reason, or the outcome if there is no reason.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Miss(reason) => reason.meaning(),
            Self::Bypass(reason) => reason.meaning(),
            other => other.outcome().meaning(),
        }
    }
}
