"""What answers whether an input is safe: rollouts on a model or a twin, and the tube."""
