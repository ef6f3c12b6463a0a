"""The limits and records that a process keeps around a solver's calls."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from sweep.plan.pieces import Cause
from sweep.solve.failures import Diagnoses


@dataclass
class Watch:
    """What a call shares with the process around it."""

    cells: Any = field(default_factory=lambda: [0.0] * 3)  # A marker's.
    deadline: float = math.inf  # No call starts after it.
    diagnose: Callable[[BaseException], Cause] = field(default_factory=Diagnoses)
