"""Lets `python experiments/table3.py` work as `python -m experiments.table3` does.

A script run by its path has this folder on `sys.path`, and not its parent. Its `import experiments`
then finds this module, which stands in for the package.
"""

from pathlib import Path

__path__ = [str(Path(__file__).parent)]
