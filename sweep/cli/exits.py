"""Exit codes, other than 0."""

FAILED = 1
REFUSED = 2
STOPPED = 75
