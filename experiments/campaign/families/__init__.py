"""One module for each family of problems. Each has `draw(random)`, which returns a `Case`."""

#: The modules, and how many problems each adds to a round. Costly families have few.
SHARES = {
    "travel": 16,
    "seasons": 16,
    "flows": 10,
    "sources": 12,
    "inlets": 5,
    "scales": 8,
    "manufactured": 8,
    "reactions": 8,
    "laws": 6,
    "heavy_tails": 3,
    "steady": 3,
    "obstacles": 2,
    "boxes": 5,
    "sides": 4,
    "densities": 4,
    "radial": 3,
    "ridges": 3,
    "products": 3,
}
