"""What `stability=True` follows on the built-in tasks: the way, and the pace along it."""
