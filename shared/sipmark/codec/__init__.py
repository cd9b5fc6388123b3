"""Numbers, self-inverting permutations, their graphs and keyed codes. Knows no PDF."""
