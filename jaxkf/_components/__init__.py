"""The components of structural models, and their sums."""
