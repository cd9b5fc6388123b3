"""Finding where the masters' pages lie in a found page. No key or number plays any part.

Each finder looks its own kind of fingerprint up in the page index, and checks the `candidates`.
`live_text` and `pictures` choose among the finders. Their thresholds are judged together, by the
rates that benchmarks/picture_rates.py measures.
"""
