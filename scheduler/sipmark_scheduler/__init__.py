"""Intake, dispatch, audits and reports, behind the command line and the HTTP API."""
