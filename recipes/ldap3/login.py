"""A login with ldap3: look the user up as the service account, then bind as the user."""

from ldap3 import Connection, Server
from ldap3.core.exceptions import LDAPInvalidCredentialsResult
from ldap3.utils.conv import escape_filter_chars

DIRECTORY_URL = "ldap://127.0.0.1:3389"
LOOKUP_DN = "cn=lookup,ou=services,dc=example,dc=org"
LOOKUP_PASSWORD = "LOOKUP-PASSWORD"
PEOPLE = "ou=people,dc=example,dc=org"


def log_in(name: str, password: str) -> str | None:
    """Returns the user's full name, or None if the name or the password is wrong."""
    if not password:
        return None

    server = Server(DIRECTORY_URL)
    ldap = Connection(server, LOOKUP_DN, LOOKUP_PASSWORD, auto_bind=True, raise_exceptions=True)
    try:
        ldap.search(PEOPLE, f"(uid={escape_filter_chars(name)})", attributes=["cn"])
        if len(ldap.entries) != 1:
            return None
        user = ldap.entries[0]

        # By default, ldap3 would read the schema again, as the user. That is never cached.
        ldap.rebind(user.entry_dn, password, read_server_info=False)
        return str(user.cn[0])
    except LDAPInvalidCredentialsResult:
        return None
    finally:
        ldap.unbind()
