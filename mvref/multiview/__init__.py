"""From flow fields to displacements: tracks, components and the solvers."""
