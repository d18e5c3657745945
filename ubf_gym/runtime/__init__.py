"""Run a pure function fast, natively or through XLA. Nothing here knows of barriers."""
