"""The likelihood and its score for many trials with many outputs, as a large fit needs them."""
