"""Loading, cleaning, levelling and registering pictures. Knows no watermark.

The thresholds here are judged together, by the rates that benchmarks/picture_rates.py measures.
"""
