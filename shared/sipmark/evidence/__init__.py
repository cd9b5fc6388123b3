"""What lets a stranger check a verdict: sealed records, checkpoints and the evidence archive."""
