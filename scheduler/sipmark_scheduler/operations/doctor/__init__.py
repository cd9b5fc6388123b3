"""Checks of an installation. Each fault comes with its remedy."""
