"""Certify for a plant that only resembles its simulators: keep some room in every scenario."""
