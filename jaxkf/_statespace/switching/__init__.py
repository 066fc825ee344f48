"""Models that switch between regimes, by a Markov chain.

The exact posterior is a mixture with a Gaussian for every path of regimes. The interacting multiple
model filter (`tasks`) and the `smoother` keep one for each regime, by matching moments.
"""
