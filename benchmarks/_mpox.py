"""The Mpox problem as the peers get it. Nothing here comes from epikoop."""

import numpy as np
from scipy.integrate import solve_ivp

RATES = {"beta": 0.25, "sigma": 0.13, "gamma": 0.052, "mu": 0.005}
FIRST_GUESS = np.array([0.2, 0.15, 0.06, 0.01])
INITIAL = np.array([0.989, 0.006, 0.004, 0.0009, 0.0001])
DAYS = np.arange(121.0)
GOAL = 2.5e-4  # for the relative error of every rate


def change(state, rates):
    (s, e, i, _, d), (beta, sigma, gamma, mu) = state, rates
    infections = beta * s * i / (1 - d)
    return [-infections, infections - sigma * e, sigma * e - (gamma + mu) * i, gamma * i, mu * i]


def solve(initial, rates, tolerance=1e-12):
    """The states on `DAYS`."""
    accuracy = {"rtol": tolerance, "atol": tolerance * 1e-4}
    return solve_ivp(lambda _, x: change(x, rates), DAYS[[0, -1]], initial, "DOP853", DAYS, **accuracy).y.T


def errors(rates):
    return np.abs(np.asarray(rates) / list(RATES.values()) - 1)
