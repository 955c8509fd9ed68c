"""Internal: the LQG cost and its derivatives, behind the protocols in `interface/`."""
