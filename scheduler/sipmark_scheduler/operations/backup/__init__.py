"""Saving a ledger with its keys and store in one file, and restoring them from it."""
