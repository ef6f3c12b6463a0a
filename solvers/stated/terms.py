"""The user's numbers and functions, wrapped so that a mistake in one gets a plain message."""

import functools
import inspect
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from sweep.contract import Invalid, NotConverged
from sweep.contract.kernels import Floats
from sweep.errors import Misstated
from sweep.statement import DATE

_FLOAT = np.dtype(float)
_ARRAY_ADVICE = (
    "It is called with arrays: use NumPy's functions, such as np.log, np.maximum and np.where, "
    "in place of math.log, max and `if`."
)

_DATE_PLACE = -1

FLOW, DRIFT, VOLATILITY, DISCOUNT = range(4)  # The rows of an array of terms.


@dataclass
class Clock:
    """The date that every term of a model is evaluated at."""

    date: float = 0.0


class Term:
    """`offered` names what it may depend on, in the order in which a call gives them.

    With a `clock`, it may also take the date.
    """

    def __init__(
        self, name: str, given: Any, offered: Sequence[str], clock: Clock | None = None
    ) -> None:
        self.name, self.given, self._offered = name, given, offered
        self.is_constant = not callable(given)
        self._taken: tuple[int, ...] = ()
        if self.is_constant:
            self.given = number(name, given, "a number or a function")
        else:
            self._taken = _places(name, given, tuple(offered), clock is not None)
        self._clock = clock if _DATE_PLACE in self._taken else None
        self.is_dated = self._clock is not None

    def takes(self, first: int, stop: int | None = None) -> bool:
        """Whether it takes the offered array at `first`, or any from there up to `stop`."""
        return any(first <= each < (first + 1 if stop is None else stop) for each in self._taken)

    def __call__(self, *arrays: Floats) -> Any:
        """An array like those given, or one number."""
        if self.is_constant:
            return self.given
        if self._clock:
            arrays += (np.full(arrays[0].shape, self._clock.date),)
        try:
            result = self.given(*[arrays[place] for place in self._taken])
        except (Invalid, NotConverged, FloatingPointError, MemoryError):
            raise
        except Exception as error:
            said = f"`{self.name}` raised {type(error).__name__}: {str(error).rstrip('.')}."
            raise Misstated(f"{said} {_advice(error)}".strip()) from error
        shape = arrays[0].shape
        if type(result) is np.ndarray and result.dtype is _FLOAT and result.shape == shape:
            return result
        result = np.asarray(result)
        if result.dtype.kind not in "biuf":
            kind = "nothing" if result.ndim == 0 and result.item() is None else result.dtype
            raise Misstated(f"`{self.name}` must return real numbers, but it returned {kind}.")
        if result.shape not in (shape, ()):
            raise Misstated(
                f"`{self.name}` returned the shape {result.shape} for arrays of shape {shape}. "
                f"It must give one number for each {self._offered[0]}."
            )
        return result.astype(float)

    def require_pointwise(self, *arrays: Floats) -> None:
        """np.max for np.maximum, say, gives numbers that would solve some other model."""
        if not self._taken:
            return
        together = self(*arrays)
        for place in (0, -1):
            alone = self(*[each[[place]] for each in arrays]).item()
            among = together[place] if together.ndim else together.item()
            if abs(alone - among) > 1e-9 * max(abs(alone), abs(among)):
                raise Misstated(
                    f"`{self.name}` at one x depends on the other x in the array, or is random. "
                    "Use np.maximum and np.minimum, not np.max and np.min."
                )

    def require_finite(self, *point: float) -> None:
        """For a point where it may not be. Floats that merely ran out of range are no error."""
        try:
            with np.errstate(over="raise", under="raise"):
                found = np.asarray(self(*[np.array([each]) for each in point])).item()
        except FloatingPointError:
            return
        if not np.isfinite(found):
            names = [*self._offered[: len(point)], DATE]
            values = [*point, self._clock.date if self._clock else 0.0]
            where = ", ".join(f"{names[k]} = {values[k]:.6g}" for k in self._taken)
            raise Misstated(
                f"`{self.name}` is {found}{f' at {where}' if where else ''}. Mend it, or narrow "
                f"the range of {' or '.join(names[:-1])} to where it is finite."
            )


def number(name: str, given: Any, wanted: str = "a number") -> float:
    """`given` as a float. Raises `Misstated`, saying what is `wanted`, if it is not a number."""
    if isinstance(given, np.ndarray) and given.ndim == 0:
        given = given.item()
    if type(given) is not float and not isinstance(given, numbers.Real):
        raise Misstated(f"`{name}` must be {wanted}, not {type(given).__name__}.")
    if given != given:
        raise Misstated(f"`{name}` is NaN.")
    return float(given)


def _advice(error: Exception) -> str:
    if "read-only" in str(error):
        return "It must not change its arguments."
    return _ARRAY_ADVICE if "array" in str(error) else ""


def _places(
    name: str, function: Callable[..., Any], arrays: tuple[str, ...], has_date: bool
) -> tuple[int, ...]:
    """Which of the `arrays` it takes, in its own order."""
    offered = arrays + (DATE,) * has_date
    if type(function) is FunctionType and not function.__dict__:
        own = _plain_arguments(function.__code__, len(function.__defaults__ or ()), offered)
    elif isinstance(function, np.ufunc):
        own = ("?",) * function.nin
    else:
        try:
            listed = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise Misstated(f"`{name}` has no signature. Wrap it in a lambda.") from None
        own = tuple(
            each.name
            for each in listed
            if each.kind <= each.POSITIONAL_OR_KEYWORD
            and (each.default is each.empty or each.name in offered)
        )
    if set(own) <= set(offered):
        return tuple(arrays.index(each) if each in arrays else _DATE_PLACE for each in own)
    if "u" in own and len(arrays) == 1:
        is_running = name in ("drift", "volatility", "flow")
        why = "the model has no `control`" if is_running else "it can't"
        raise Misstated(f"`{name}` takes u, but {why}. Make it a function of {arrays[0]} alone.")
    if dates := {"t", "tau", "time"} & set(own) - set(offered):
        raise Misstated(
            f"`{name}` takes {min(dates)}. To depend on the date, it must take `t`, in a "
            "sweep.Model with a `horizon`."
        )
    # Other names are safe only where position leaves no doubt.
    is_in_order = all(a == b or a not in offered for a, b in zip(own, arrays, strict=False))
    if len(own) == len(arrays) <= 2 and is_in_order:
        return tuple(range(len(own)))
    raise Misstated(
        f"`{name}` takes ({', '.join(own)}). Name its arguments from: {', '.join(offered)}."
    )


@functools.lru_cache(256)
def _plain_arguments(code: CodeType, defaults: int, offered: tuple[str, ...]) -> tuple[str, ...]:
    names = code.co_varnames[: code.co_argcount]
    needed = max((k + 1 for k, each in enumerate(names) if each in offered), default=0)
    return names[: max(needed, len(names) - defaults)]


def spread(result: Any, x: Floats) -> Floats:
    """A term's result as one number for each x."""
    if type(result) is np.ndarray and result.ndim:
        return np.ascontiguousarray(result)
    found = np.empty(len(x))
    found[:] = result
    return found


def read_only(array: Floats) -> Floats:
    """A view that the user's function can't change."""
    view = array.view()
    view.setflags(write=False)
    return view


def repeated(x: Floats, times: int) -> Floats:
    """Read-only copies of x, one after another along the last axis."""
    copies = np.concatenate([x] * times, axis=-1)
    copies.setflags(write=False)
    return copies
