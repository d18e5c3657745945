"""Backups, their terminal sets, and the ways to find both."""
