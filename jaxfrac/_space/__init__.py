"""Space: grids, fields, boundaries and operators."""
