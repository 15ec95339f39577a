"""Errors, versions, precision, resources, signals, array types and atomic files."""

import time

IMPORTED_AT = time.time()
