# The channel arrives early, on a comb.
name: timing
early: 0.08 # in symbols
period: 2
