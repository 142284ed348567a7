//! Chooses the changes of a trial, and the writes that undo them afterwards.
//!
//! A `Planner` keeps track of who exists, under which name and in which groups, so every change
//! that it gives succeeds. The users that it picks depend only on the kinds that it is asked for.

use super::directory::Product;
use super::entries::{
    FIRST_SHELL, STAFF, TEAMS, USER_PASSWORD, USERS, add_user, first_groups, group_dn, uid,
    user_dn, user_rdn,
};
use crate::dataset::zipf_picker;
use crate::support::Request;
use crate::support::request::{
    delete, join, leave, password_modify, rename, replace, unicode_password,
};

/// A row of the table.
#[derive(Clone, Copy, PartialEq)]
pub enum ChangeKind {
    /// A user gets a new `loginShell`.
    Shell,
    /// A user binds for the first time. Samba would not stamp a second login for days.
    Login,
    /// The administrator gives a user a new password.
    Password,
    /// One of the absent users whom clients look up is added.
    Add,
    /// A user is deleted.
    Delete,
    /// A user gets another RDN, or the first one again.
    Rename,
    /// A user joins one more team.
    JoinTeam,
    /// A user leaves the staff group, or joins it again.
    JoinOrLeaveStaff,
}

/// One step that changes the directory.
pub enum Write {
    /// The administrator sends this request.
    Plain(Request),
    /// The administrator sends a delete or rename, after which the directory repairs the references
    /// to `old_dn`.
    Removing { request: Request, old_dn: String },
    /// The user `dn` binds with `USER_PASSWORD`.
    Login { dn: String },
}

/// Gives one change after another, starting from the entries as they were first added.
pub struct Planner {
    product: Product,
    /// The state of each user, and then of each absent user.
    users: Vec<User>,
    pick_rank: Box<dyn FnMut() -> usize>,
    /// Picks the teams to join.
    random: fastrand::Rng,
    /// For each change so far, the writes that undo it.
    undoing: Vec<Vec<Write>>,
}

/// What the planner knows of one user.
struct User {
    /// The value in the RDN.
    name: String,
    exists: bool,
    /// Whether the user has logged in or been given a new password.
    is_password_used: bool,
    groups: Vec<usize>,
}

impl ChangeKind {
    /// All kinds, in the order of the table.
    pub const ALL: [Self; 8] = [
        Self::Shell,
        Self::Login,
        Self::Password,
        Self::Add,
        Self::Delete,
        Self::Rename,
        Self::JoinTeam,
        Self::JoinOrLeaveStaff,
    ];

    /// Returns the heading of its row.
    pub fn label(self, product: Product) -> &'static str {
        match self {
            Self::Shell => "modify `loginShell`",
            Self::Login => "a login, which stamps the entry",
            Self::Password if product == Product::Samba => "password reset",
            Self::Password => "Password Modify",
            Self::Add => "add",
            Self::Delete => "delete",
            Self::Rename => "rename",
            Self::JoinTeam => "join a group",
            Self::JoinOrLeaveStaff => "join or leave the staff group",
        }
    }
}

impl Planner {
    /// Makes a planner for a directory whose entries are as they were first added.
    pub fn new(product: Product) -> Self {
        let first_state = |user| User {
            name: uid(user),
            exists: user < USERS,
            is_password_used: false,
            groups: if user < USERS { first_groups(user).to_vec() } else { Vec::new() },
        };
        Self {
            product,
            users: (0..2 * USERS).map(first_state).collect(),
            pick_rank: Box::new(zipf_picker(USERS, 3)),
            random: fastrand::Rng::with_seed(4),
            undoing: Vec::new(),
        }
    }

    /// Returns the next change, which the caller must make.
    pub fn next(&mut self, kind: ChangeKind) -> Write {
        let product = self.product;
        let number = self.pick_user(kind);
        let user = &mut self.users[number];
        let dn = user_dn(product, &user.name);
        let serial = self.undoing.len() + 1;

        let (write, undoing) = match kind {
            ChangeKind::Shell => {
                let set_shell = |shell: &str| Write::Plain(replace(&dn, "loginShell", &[shell]));
                (set_shell(&format!("/bin/shell{serial}")), vec![set_shell(FIRST_SHELL)])
            }
            ChangeKind::Login => {
                user.is_password_used = true;
                // Only a new entry is sure to have no stamp.
                let mut undoing = vec![delete_user(&dn)];
                undoing.extend(restore_user(product, number, user));
                (Write::Login { dn }, undoing)
            }
            ChangeKind::Password => {
                user.is_password_used = true;
                let write = set_password(product, &dn, &format!("Open-sesame-{serial}"));
                (write, vec![set_password(product, &dn, USER_PASSWORD)])
            }
            ChangeKind::Add => {
                user.exists = true;
                (Write::Plain(add_user(product, number)), vec![delete_user(&dn)])
            }
            ChangeKind::Delete => {
                user.exists = false;
                (delete_user(&dn), restore_user(product, number, user))
            }
            ChangeKind::Rename => {
                let is_renamed = user.name != uid(number);
                let new_name = if is_renamed { uid(number) } else { format!("moved{number:03}") };
                let old_name = std::mem::replace(&mut user.name, new_name);
                let write = rename_user(product, &old_name, &user.name);
                (write, vec![rename_user(product, &user.name, &old_name)])
            }
            ChangeKind::JoinTeam => {
                let others: Vec<_> = (0..TEAMS).filter(|it| !user.groups.contains(it)).collect();
                join_or_leave(product, user, self.random.choice(others).unwrap())
            }
            ChangeKind::JoinOrLeaveStaff => join_or_leave(product, user, STAFF),
        };

        self.undoing.push(undoing);
        write
    }

    /// Returns the writes that undo all changes so far, in the order in which to make them.
    pub fn into_undoing(self) -> impl Iterator<Item = Write> {
        self.undoing.into_iter().rev().flatten()
    }

    /// Picks by Zipf's law among the users to whom this kind of change can be made.
    fn pick_user(&mut self, kind: ChangeKind) -> usize {
        loop {
            let rank = (self.pick_rank)();
            let number = if kind == ChangeKind::Add { USERS + rank } else { rank };
            let user = &self.users[number];
            let is_possible = match kind {
                ChangeKind::Add => !user.exists,
                ChangeKind::Login => user.exists && !user.is_password_used,
                ChangeKind::JoinTeam => user.exists && user.groups.len() < TEAMS,
                _ => user.exists,
            };
            if is_possible {
                return number;
            }
        }
    }
}

/// Takes a member out of a group, or puts anyone else in. Returns that write, and what undoes it.
fn join_or_leave(product: Product, user: &mut User, group: usize) -> (Write, Vec<Write>) {
    let join = change_member(product, group, join, &user.name);
    let leave = change_member(product, group, leave, &user.name);

    if user.groups.contains(&group) {
        user.groups.retain(|&other| other != group);
        (leave, vec![join])
    } else {
        user.groups.push(group);
        (join, vec![leave])
    }
}

/// Builds the `change` of a group's `member` for the user `name`, which is `join` or `leave`.
fn change_member(
    product: Product,
    group: usize,
    change: fn(&str, &str) -> Request,
    name: &str,
) -> Write {
    Write::Plain(change(&group_dn(product, group), &user_dn(product, name)))
}

/// Builds a Password Modify. Samba has none, and gets a modify of `unicodePwd`.
fn set_password(product: Product, dn: &str, password: &str) -> Write {
    if product == Product::Samba {
        return Write::Plain(replace(dn, "unicodePwd", &[unicode_password(password)]));
    }
    Write::Plain(password_modify(Some(dn), password))
}

/// Builds the delete of a user.
fn delete_user(dn: &str) -> Write {
    Write::Removing { request: delete(dn), old_dn: dn.to_owned() }
}

/// Builds the rename of a user.
fn rename_user(product: Product, old_name: &str, new_name: &str) -> Write {
    let old_dn = user_dn(product, old_name);
    Write::Removing { request: rename(&old_dn, &user_rdn(product, new_name)), old_dn }
}

/// Builds the writes that bring back a deleted user, with the name and groups in `user`.
fn restore_user(product: Product, number: usize, user: &User) -> Vec<Write> {
    let mut writes = vec![Write::Plain(add_user(product, number))];
    if user.name != uid(number) {
        writes.push(rename_user(product, &uid(number), &user.name));
    }
    for &group in &user.groups {
        writes.push(change_member(product, group, join, &user.name));
    }
    writes
}
