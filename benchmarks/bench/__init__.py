"""`ubf-gym bench`: plan the cells of a comparison, run them, and report."""
