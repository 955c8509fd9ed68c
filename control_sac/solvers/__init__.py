"""Internal: starts, solvers, and the driver that they share. Arrays only."""
