"""Internal: the LQG cost and its derivatives, behind the interface in `interface.py`."""
