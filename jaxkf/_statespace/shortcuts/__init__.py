"""Exact identities that save work. Each wraps a plain pass from outside.

Each is named after its entry in `_switches.CHOICES`, by which it can be forced on or off.
"""
