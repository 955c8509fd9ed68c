"""Internal: the general plant, and the loop of any controller on a small one."""
