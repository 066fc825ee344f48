"""Launches, closures, days of the month, late moves and new regressors, each over twenty seeds.

The daily series are one table, and so share a program.
"""
