"""The lines that django-auth-ldap needs in a Django project's settings.py."""

import ldap
from django_auth_ldap.config import GroupOfNamesType, LDAPSearch

AUTHENTICATION_BACKENDS = ["django_auth_ldap.backend.LDAPBackend"]

AUTH_LDAP_SERVER_URI = "ldap://127.0.0.1:3389"
AUTH_LDAP_BIND_DN = "cn=lookup,ou=services,dc=example,dc=org"
AUTH_LDAP_BIND_PASSWORD = "LOOKUP-PASSWORD"
AUTH_LDAP_USER_SEARCH = LDAPSearch(
    "ou=people,dc=example,dc=org", ldap.SCOPE_SUBTREE, "(uid=%(user)s)"
)
AUTH_LDAP_USER_ATTR_MAP = {"email": "mail"}

AUTH_LDAP_GROUP_SEARCH = LDAPSearch("ou=groups,dc=example,dc=org", ldap.SCOPE_SUBTREE)
AUTH_LDAP_GROUP_TYPE = GroupOfNamesType()
AUTH_LDAP_REQUIRE_GROUP = "cn=team,ou=groups,dc=example,dc=org"
