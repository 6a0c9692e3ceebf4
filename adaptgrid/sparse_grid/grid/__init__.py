"""The locally adaptive hierarchical grid, in any dimension.

Along one axis the nodes form a binary search tree. Its root is the centre of the domain, whose
children are the two ends. A node with a neighbour on one side has the midpoint there as a child;
a node with none has the next node outward. A node in d dimensions is a node of each axis, so it
has up to d parents and 2d children, and a grid holds all the parents of its nodes.

    tree         the nodes and their links       rules      the settings, applied to a region
    growth       adding nodes                    surplus    values to surpluses
    selection    which nodes come and go         ranking    the order under a tight budget
    probes       looking between the nodes       search     refining until a function is resolved
    axis         the functions of one axis       pieces     the interpolant in one dimension
    interpolant  the interpolant in more         nodes      one set of nodes, refined by surplus
    mesh         all this as a `ProductMesh`     adaptive   the user's choice of such a grid
"""
