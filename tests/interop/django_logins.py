"""Tries each NAME:PASSWORD argument with the recipe's ldap_settings.py, which is on PYTHONPATH."""

import sys

import django
import ldap_settings
from django.conf import settings
from django.contrib.auth import authenticate
from django.core.management import call_command

settings.configure(
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    SECRET_KEY="only for this test",
    **{name: value for name, value in vars(ldap_settings).items() if name.isupper()},
)
django.setup()
call_command("migrate", verbosity=0)

for login in sys.argv[1:]:
    name, password = login.split(":", 1)
    user = authenticate(username=name, password=password)
    print(f"{name}: {user.email if user else 'refused'}")
