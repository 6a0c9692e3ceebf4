"""A `cached_property` that takes no lock.

Before Python 3.12 that of `functools` holds one lock for all instances of a class while it
computes. Users' functions run inside such properties, so one solve would block every other, and a
child that is forked meanwhile would be blocked for good. Without the lock two threads may both
compute a value; the first to finish sets it for both.
"""

from functools import cached_property as locking_cached_property  # noqa: TID251
from typing import TYPE_CHECKING

from adaptgrid.numerics.clock import check_clock

__all__ = ["cached_property", "locking_cached_property"]

if TYPE_CHECKING:
    # Type checkers treat only the standard one as a property.
    from functools import cached_property  # noqa: TID251
else:

    class cached_property(locking_cached_property):
        """A property that is computed at its first use, and then kept in the instance."""

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            kept = instance.__dict__
            if self.attrname not in kept:
                check_clock()
                kept.setdefault(self.attrname, self.func(instance))
            return kept[self.attrname]
