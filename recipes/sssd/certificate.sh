#!/bin/sh
# Makes a certificate with which the proxy proves itself to SSSD. Run it as root in /etc/ttldap.

openssl req -x509 -newkey rsa:2048 -nodes -days 3650 -keyout key.pem -out cert.pem \
  -subj /CN=ttldap -addext subjectAltName=IP:127.0.0.1
