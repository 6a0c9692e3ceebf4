"""The nodes and the basis of the hierarchical grid, in any dimension.

Along one axis the nodes form a binary search tree. Its root is the centre of the domain, whose
children are the two ends. A node with a neighbour on one side has the midpoint there as a child;
a node with none has the next node outward. A node in d dimensions is a node of each axis, so it
has up to d parents and 2d children, and a grid holds all the parents of its nodes.

rules        the settings, applied to a region
tree         the nodes and their links; adding nodes
local_basis  the functions of one axis; from values to surpluses
interpolant  the sum of their products at any point
nodes        one set of nodes, with the weight of each surplus and the limits on its children
probes       points between the nodes, at which a surplus that vanishes by accident shows

With a basis for each axis, a spectral axis is a chain in the same tree:

leja               its nodes and polynomials
by_axis            which children to add
mixed_nodes        one set of nodes, with the sweeps along its axes
mixed_interpolant  the sum of their products at any point
"""
