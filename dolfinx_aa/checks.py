"""Argument checks whose messages name the argument."""

from numbers import Integral, Real


def require_integer(name: str, value: object, minimum: int) -> None:
    """Refuse anything but an integer of at least ``minimum``."""
    if type(value) is int and value >= minimum:
        return
    message = f"{name} must be an integer of at least {minimum}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(message)
    if int(value) < minimum:
        raise ValueError(message)


def require_number(name: str, value: object, positive: bool = False) -> None:
    """Refuse anything but a real number that is not negative, or is positive."""
    if type(value) is float and value > 0:
        return
    message = (
        f"{name} must be a {'positive' if positive else 'non-negative'} number, not {value!r}."
    )
    if not isinstance(value, Real):
        raise TypeError(message)
    if not (float(value) > 0 if positive else float(value) >= 0):
        raise ValueError(message)
