"""The evidence behind a verdict, as one HTML file that can be handed to someone else."""

from sipmark.tracing.report.document import evidence_report

__all__ = ["evidence_report"]
