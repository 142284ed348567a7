"""Tries each NAME:PASSWORD argument with the recipe's login.py, which is on PYTHONPATH."""

import sys

from login import log_in

for login in sys.argv[1:]:
    name, password = login.split(":", 1)
    print(f"{name}: {log_in(name, password) or 'refused'}")
