"""Read the NIST linear least-squares sets."""

import re

import numpy as np

NAMES = "Norris Pontius NoInt1 NoInt2 Filip Longley".split() + [f"Wampler{k}" for k in range(1, 6)]  # noqa: SIM905


def read(folder, name):
    """The design, the observations, and the certified coefficients and standard deviations."""
    text = (folder / "nist" / f"{name}.dat").read_text()
    first, last = map(int, re.search(r"Data +\(lines (\d+) to (\d+)\)", text).groups())
    data = np.loadtxt(text.splitlines()[first - 1 : last])
    powers, mean, std = np.array(re.findall(r"^ +B(\d+) +(\S+) +(\S+)", text, re.M), float).T
    z, x = data[:, 0], data[:, 1:]
    A = x ** powers[None, :] if x.shape[1] == 1 else np.column_stack([np.ones(len(z)), x])
    return A, z, mean, std


def digits(computed, certified):
    """The correct digits of the worst entry."""
    return -np.log10(max(np.max(np.abs(np.asarray(computed) / certified - 1)), 1e-16))
