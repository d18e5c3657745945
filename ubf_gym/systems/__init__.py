"""What can be rolled forward: a model, its actuator, and the twin of a simulator."""
