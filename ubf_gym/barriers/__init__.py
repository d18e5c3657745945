"""From a specification to one barrier function. Pure JAX."""
