"""Internal: the search over controllers, which it truncates, tunes and samples."""
