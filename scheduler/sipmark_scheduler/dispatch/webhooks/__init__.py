"""Signed news of jobs and audits, for the addresses that the operator configured."""
