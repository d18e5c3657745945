"""`ubf-gym eval`, and what the other commands share: episodes, metrics, tables, figures."""
