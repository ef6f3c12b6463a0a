"""Sizing batches from measured time."""

from sweep.execute.batches import Outcome

_AIM_SECONDS = 0.25  # Dask's few milliseconds a task then come to about 1%.
_SECONDS_PER_SLOT = 0.01  # With many slots, the scheduler needs longer tasks to keep up.
_MOST_BYTES = 8 * 2**20
_GROWTH = 8


class Pace:
    def __init__(self) -> None:
        self.seconds_per_point = 0.0
        self._size = 1
        self._is_measured = False

    def observe(self, outcome: Outcome, slots: int) -> None:
        count = sum(len(piece.points) for piece in outcome.pieces)
        if not count:
            return
        self.seconds_per_point = max(outcome.seconds, 1e-6) / count
        # A batch's fixed costs, and a solver's first call, would swamp a shorter measurement.
        self._is_measured |= outcome.seconds > 0.02
        aim = min(max(_AIM_SECONDS, slots * _SECONDS_PER_SLOT), 0.9)
        by_time = max(aim / self.seconds_per_point, outcome.width)
        by_bytes = _MOST_BYTES * count / sum(piece.nbytes for piece in outcome.pieces)
        self._size = max(1, int(min(by_time, by_bytes, _GROWTH * max(count, self._size // 2))))

    def seconds_for(self, points: int) -> float:
        """0 until it is known."""
        return points * self.seconds_per_point if self._is_measured else 0.0

    def size(self, remaining: int, slots: int) -> int:
        """Batches shrink towards the end, so that the workers finish together."""
        if slots == 1:
            return self._size
        too_short = int(0.01 / self.seconds_per_point) if self.seconds_per_point else 1
        return max(1, min(self._size, max(remaining // (2 * slots), too_short)))
