"""Fit a linear model with hundreds or thousands of parameters, by accelerated EM.

Each stage is a program of its own, so that the likelihood is compiled once for the climb and the
probes alike. A direct call runs the loops in Python, where it can show its progress.

    fit        whether a job is one for these stages, and its standard errors and status
    problem    the models, as `_statespace.trials` takes them
    starts     where to start
    objective  the likelihood with its gradient and rough curvature
    climb      the steps, and when to stop
"""
