"""Internal: users' arguments, turned once into a checked problem."""
