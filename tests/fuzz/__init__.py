"""Random programs, compiled natively and compared with XLA. See `python -m tests.fuzz --help`."""
