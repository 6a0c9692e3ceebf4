"""Underflow is no error in this library: the tails of kernels and of solutions fall to 0."""

from collections.abc import Callable
from functools import wraps
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np

Public = TypeVar("Public", bound=Callable[..., Any])


def allowing_underflow(public: Public) -> Public:
    """Let a function, or the public methods of a class, underflow under any `np.errstate`."""
    if isinstance(public, type):
        for name, member in list(vars(public).items()):
            if not name.startswith("_") or name in ("__init__", "__call__"):
                setattr(public, name, _member(member))
        return public

    @wraps(public)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with np.errstate(under="ignore"):
            return public(*arguments, **keywords)

    return cast(Public, call)


def _member(member: Any) -> Any:
    if isinstance(member, classmethod | staticmethod):
        return type(member)(allowing_underflow(member.__func__))
    if isinstance(member, property) and member.fget:
        return member.getter(allowing_underflow(member.fget))
    return allowing_underflow(member) if isinstance(member, FunctionType) else member
