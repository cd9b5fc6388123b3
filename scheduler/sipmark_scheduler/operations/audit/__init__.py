"""Audits over time: when they run, what they found, what changed, and their reports."""
