"""Space: from a grid, an operator and its boundary conditions to `A u + source = forcing − stencil(u)`.

That pair, a `SpatialSystem`, is all that a method in time learns of space. The files build it in layers.

    geometry    `grid` holds the nodes, and `stretching` lays them out towards an infinite bound. `axis` gives
                the faces, widths, areas and volumes along one axis. `interpolation` reads between the nodes.
    data        `data` and `boundaries` hold what the user writes. `fields` turns a number, an array or a
                function into a `Field`, with `formulas` to trace the functions. `sampler` reads a `Field` on
                the nodes or the faces, at one time.
    operators   `operator` says what each must provide. `transport`, `elliptic` and `laplacian` do so.
    jumps       `levy` and `line_integral` give `transport` its order. `laplacian_modes` and `lattice_power`
                are the two Laplacians, and `masked_space` puts the second on a domain. `wavenumbers` has
                the bands in which a three-point stencil is near each.
    assembly    `assembly` joins an operator and its sides into the system, on the nodes that are unknown.
    shapes      `shape` is what the user writes. `regions`, `polygon` and `mask` make it a level set.
                `apertures`, `cut_cells` and `geometry` measure that on the grid, and `pieces` parts it.
                `stand_ins` and `confinement` keep the data inside it. `roles` says which nodes are unknowns.
                `cut_space` assembles the system, from `links`, `walls` and `wall_readings`. `cut_balance`
                finds its fluxes, and `near_wall` reads the result beside a wall. `moments` and `bends` hold
                the terms that only a derivative in a wall's position needs.
    afterwards  `balance` finds the flux through each side. `far_field` says where an open grid cannot be
                trusted, and `leaning` what the position of a jump within a cell is worth.
                `penalties` serves fits.

To add an operator, write two classes in a file of their own, as `transport` does:

1. An `Operator`, which only holds the user's arguments. Its `_discretise` wraps each in a `Field`.
2. A `Discrete`, whose `weights` gives one axis's share of the stencil and whose `sink` gives the rest. It
   reads coefficients only through the `Sampler`, which brings it time, `Nonlinear` data and the checks on
   values. If it conserves something, give it `fluxes` too, and `jumps` if it is not local.

To add a boundary condition, subclass `Condition` in `boundaries`; `resolve` reads its `value` and
`coefficient` into a `Side`. Its nodes are unknowns unless `Space.axes` leaves them out, and its data enter
through each operator's `AxisWeights.gains`. Then give its flux in `_Volumes.fluxes`.

Export either from `jaxfrac/__init__.py`, and test its order on a manufactured solution in `tests/space`.
"""
