"""Internal: the result classes, and their systems, reports, plots and files."""
