"""Multilevel Picard iteration as it is usually stated, vectorised over paths in plain NumPy."""

import numpy as np

import adaptgrid as ag
from experiments.benchmarks.peers.task import Array


def solve(bsde: ag.BSDE, level: int, base: int, repeats: int, seed: int) -> Array:
    """Return `repeats` samples of Y₀, for X = σW and a driver of y alone."""
    random, driver = np.random.default_rng(seed), bsde.driver
    assert driver

    def moved(x: Array, spans: Array) -> Array:
        return x + float(bsde.volatility) * np.sqrt(spans)[:, None] * random.standard_normal(
            x.shape
        )

    def iterate(n: int, s: Array, x: Array) -> Array:
        if not n:
            return np.zeros(len(x))
        left, count = bsde.maturity - s, base**n
        ends = moved(np.repeat(x, count, axis=0), np.repeat(left, count))
        u = bsde.terminal(ends).reshape(-1, count).mean(axis=1)
        for k in range(n):
            count = base ** (n - k)
            spans = np.repeat(left, count) * random.random(len(x) * count)
            r = np.repeat(s, count) + spans
            # U_0 = 0 needs no path.
            y = moved(np.repeat(x, count, axis=0), spans) if k else np.empty((len(r), 0))
            change = driver(r, y, iterate(k, r, y), None)
            if k:
                change = change - driver(r, y, iterate(k - 1, r, y), None)
            u = u + left * change.reshape(-1, count).mean(axis=1)
        return np.asarray(u)

    return iterate(level, np.zeros(repeats), np.tile(bsde.x0, (repeats, 1)))
