"""Making do where a process has no standard streams, as under cron, a daemon or `>&-`."""

import os
import sys


def fill_closed_descriptors() -> None:
    """Otherwise the next files to be opened would get the numbers 0 to 2, and be printed into."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)


def fill_missing_streams() -> None:
    """For the command line, which prints in many places."""
    fill_closed_descriptors()
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            mode = "w" if descriptor else "r"
            stream = os.fdopen(descriptor, mode, encoding="utf-8", closefd=False)
            setattr(sys, name, stream)
