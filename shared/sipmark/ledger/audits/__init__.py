"""Audits: starting them, recording their findings, and reading their history."""
