//! Unix users and groups: those that the proxy runs as, and those that own the admin socket.
//!
//! A proxy that is started as root opens its sockets, and then becomes `server.user` for good. Each
//! setting names its user or group by name or by number.

use std::ffi::CString;
use std::io;
use std::os::unix::fs::lchown;
use std::path::Path;

use nix::unistd::{self, Gid, Group, Uid, User};

use crate::config::{Admin, Server};

/// A user and a group, for a process or for a file. `None` means to leave that one as it is.
#[derive(Clone, Copy)]
pub struct UnixIds {
    pub user: Option<Uid>,
    pub group: Option<Gid>,
}

/// Who the proxy becomes once it has its sockets.
pub struct RunAs {
    pub ids: UnixIds,
    /// All the groups of that user, such as `ssl-cert`, through which it may read its keys.
    groups: Vec<Gid>,
}

impl UnixIds {
    /// The value that changes neither the user nor the group.
    pub const UNCHANGED: Self = Self { user: None, group: None };

    /// Returns the owner of the admin socket. That is `self`, as whom the proxy runs, except where
    /// `admin.socket_owner` or `admin.socket_group` is set.
    pub fn admin_socket_owner(self, admin: &Admin) -> io::Result<Self> {
        let mut owner = self;
        if let Some(name) = &admin.socket_owner {
            owner.user = Some(find_user(name)?);
        }
        if let Some(name) = &admin.socket_group {
            owner.group = Some(find_group(name)?);
        }
        Ok(owner)
    }

    /// Gives the file at `path` to this user and group. A symbolic link is not followed.
    pub fn take_over(self, path: &Path) -> io::Result<()> {
        lchown(path, self.user.map(Into::into), self.group.map(Into::into))
    }
}

impl RunAs {
    /// Looks up `server.user` and `server.group`. The group defaults to the user's primary group.
    ///
    /// This must come before the proxy listens. The system may ask the proxy itself for the groups,
    /// and would wait for a socket that nobody serves yet.
    pub fn of(server: &Server) -> io::Result<Self> {
        let Some(user_name) = &server.user else {
            return Ok(Self { ids: UnixIds::UNCHANGED, groups: Vec::new() });
        };

        // A user that is given by number may not be in the user database.
        let user = find_user(user_name)?;
        let entry = User::from_uid(user).ok().flatten();
        let group = match (&server.group, &entry) {
            (Some(group_name), _) => find_group(group_name)?,
            (None, Some(entry)) => entry.gid,
            (None, None) => {
                let problem = format!("user {user_name} has no group; set server.group");
                return Err(io::Error::other(problem));
            }
        };
        let groups = match entry {
            Some(entry) => unistd::getgrouplist(&CString::new(entry.name)?, group)?,
            None => vec![group],
        };
        Ok(Self { ids: UnixIds { user: Some(user), group: Some(group) }, groups })
    }

    /// Makes every thread of the process run as this user with its groups, for good. It does
    /// nothing without `server.user`, or if the process runs as that already.
    pub fn drop_privileges(&self) -> io::Result<()> {
        let (Some(user), Some(group)) = (self.ids.user, self.ids.group) else { return Ok(()) };
        if user == Uid::effective() && group == Gid::effective() {
            return Ok(());
        }

        // The user comes last, because only root may change the groups.
        let needs_root = |cause| io::Error::other(format!("server.user needs root: {cause}"));
        unistd::setgroups(&self.groups).map_err(needs_root)?;
        unistd::setgid(group).map_err(needs_root)?;
        unistd::setuid(user).map_err(needs_root)
    }
}

/// Returns the ID of the user with this name. If there is none, the name may be the ID itself.
fn find_user(name: &str) -> io::Result<Uid> {
    if let Ok(Some(user)) = User::from_name(name) {
        return Ok(user.uid);
    }
    match name.parse() {
        Ok(number) => Ok(Uid::from_raw(number)),
        Err(_) => Err(io::Error::other(format!("there is no user {name:?}"))),
    }
}

/// Returns the ID of the group with this name. If there is none, the name may be the ID itself.
fn find_group(name: &str) -> io::Result<Gid> {
    if let Ok(Some(group)) = Group::from_name(name) {
        return Ok(group.gid);
    }
    match name.parse() {
        Ok(number) => Ok(Gid::from_raw(number)),
        Err(_) => Err(io::Error::other(format!("there is no group {name:?}"))),
    }
}
