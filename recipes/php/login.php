<?php
// A login for a PHP application: look the user up as the service account, then bind as the user.

const DIRECTORY_URL = 'ldap://127.0.0.1:3389';
const LOOKUP_DN = 'cn=lookup,ou=services,dc=example,dc=org';
const LOOKUP_PASSWORD = 'LOOKUP-PASSWORD';
const PEOPLE = 'ou=people,dc=example,dc=org';
const INVALID_CREDENTIALS = 49;

// Returns the user's full name, or null if the name or the password is wrong.
function log_in(string $name, string $password): ?string
{
    // A directory may take a bind with an empty password for an anonymous one, and accept it.
    if ($password === '') {
        return null;
    }

    $ldap = ldap_connect(DIRECTORY_URL);
    ldap_set_option($ldap, LDAP_OPT_PROTOCOL_VERSION, 3);
    if (!@ldap_bind($ldap, LOOKUP_DN, LOOKUP_PASSWORD)) {
        throw new RuntimeException(ldap_error($ldap));
    }

    $filter = '(uid=' . ldap_escape($name, '', LDAP_ESCAPE_FILTER) . ')';
    $result = @ldap_search($ldap, PEOPLE, $filter, ['cn']);
    if ($result === false) {
        throw new RuntimeException(ldap_error($ldap));
    }
    $found = ldap_get_entries($ldap, $result);
    if ($found['count'] !== 1) {
        return null;
    }

    if (@ldap_bind($ldap, $found[0]['dn'], $password)) {
        return $found[0]['cn'][0];
    }
    if (ldap_errno($ldap) !== INVALID_CREDENTIALS) {
        throw new RuntimeException(ldap_error($ldap));
    }
    return null;
}
