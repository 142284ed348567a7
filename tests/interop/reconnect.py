"""Searches with python-ldap's reconnecting client, once for each line of standard input.

Usage: reconnect.py URL NAME PASSWORD
"""

import sys

import ldap

url, name, password = sys.argv[1:]
connection = ldap.ldapobject.ReconnectLDAPObject(url, retry_max=100, retry_delay=0.1)
connection.simple_bind_s(name, password)
for _ in sys.stdin:
    print(connection.search_s(name, ldap.SCOPE_BASE)[0][0], flush=True)
