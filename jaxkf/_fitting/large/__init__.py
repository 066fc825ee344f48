"""Fit a linear model with hundreds or thousands of parameters, by accelerated EM.

Each stage is a program of its own, so that the likelihood is compiled once for the climb and the
probes alike. A direct call runs the loops in Python, where it can show its progress.

    fit        the way in, which says whether a job is one for these stages
    problem    the models, as `_statespace.trials` takes them
    start      where to climb from
    objective  the likelihood, its gradient and its rough curvature
    climb      the steps, and when to stop
    result     the standard errors and the status
"""
