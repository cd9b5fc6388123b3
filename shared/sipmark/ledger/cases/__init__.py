"""Leaks that were traced: their cases, and the copies that they name."""
