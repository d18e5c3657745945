"""How a wrapper reads, steps and watches the environment inside it."""
