"""From a barrier to a corrected action."""
