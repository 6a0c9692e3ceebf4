"""Which of its parameters a plain Python function never reads, from its bytecode.

Sampling can only suggest that a forcing does not depend on t. This proves it, and so saves the
search for brief events.
"""

import dis
from collections.abc import Callable
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType
from typing import Any

# Through these a function can read its variables by name. `evaluate` is that of numexpr.
_REFLECTION = {"locals", "vars", "eval", "exec", "evaluate", "_getframe", "currentframe"}


def is_unread(function: Callable[..., Any], position: int) -> bool:
    """Return True if `function` certainly ignores its positional argument number `position`."""
    if type(function) is partial:
        return is_unread(function.func, position + len(function.args))
    if isinstance(function, MethodType):
        return is_unread(function.__func__, position + 1)
    return isinstance(function, FunctionType) and position in _unread(function.__code__)


@lru_cache(maxsize=256)
def _unread(code: CodeType) -> frozenset[int]:
    if _REFLECTION & set(code.co_names):
        return frozenset()
    read = set(code.co_cellvars)
    for instruction in dis.get_instructions(code):
        if "FAST" in instruction.opname:
            names = instruction.argval
            read.update(names if isinstance(names, tuple) else [names])
    parameters = code.co_varnames[: code.co_argcount]
    return frozenset(position for position, name in enumerate(parameters) if name not in read)
