"""Mapping new cells on a reference."""
