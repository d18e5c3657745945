"""Scenarios: twins of simulators that the plant may be, each kept in the state that it shows."""
