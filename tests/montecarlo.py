"""Tolerances that come from the Monte Carlo error of independent runs."""

import numpy as np
from scipy import stats

FALSE_ALARM = 1e-4  # of one comparison


def replicates(function, n_runs):
    """Call `function(seed)`, which returns a dict of estimates, and stack each entry."""
    runs = [function(seed) for seed in range(n_runs)]
    return {name: np.array([run[name] for run in runs]) for name in runs[0]}


def mean_squared_error(estimates, exact):
    return np.mean((np.asarray(estimates) - exact) ** 2)


def tolerance(estimates):
    """Return the largest mean squared error that unbiased runs with this spread would show.

    That error is their variance plus the squared error of their average. The second part,
    over its expectation, has about an F law, whose degrees of freedom (Satterthwaite's)
    follow from the correlation between the entries.
    """
    n_runs = len(estimates)
    deviations = np.reshape(estimates - np.mean(estimates, axis=0), (n_runs, -1))
    if (size := np.abs(deviations).max()) <= (rounding := 1e-12 * (1 + np.abs(estimates).max())):
        return rounding**2  # no Monte Carlo error, only rounding
    deviations = deviations / size
    gram = deviations @ deviations.T
    freedom = np.trace(gram) ** 2 / np.sum(gram**2)
    variance = size**2 * np.trace(gram) / (n_runs - 1) / deviations.shape[1]
    quantile = stats.f.isf(FALSE_ALARM, freedom, freedom * (n_runs - 1))
    return variance * (n_runs - 1 + quantile) / n_runs


def assert_agrees(estimates, exact, *, worse=None):
    """Hold each named estimate to its exact value, and require `worse` to miss that tolerance."""
    for name, values in estimates.items():
        assert np.shape(values)[1:] == np.shape(exact[name]), name
        allowed = tolerance(values)
        assert mean_squared_error(values, exact[name]) < allowed, name
        if worse is not None and name in worse:
            assert mean_squared_error(worse[name], exact[name]) > allowed, name


def assert_unbiased(log_likelihoods, exact):
    """Require the likelihood estimates to average to the truth, and the test to have power."""
    ratios = np.exp(np.array(log_likelihoods) - exact)
    standard_error = stats.sem(ratios)
    assert standard_error < 0.03
    assert abs(ratios.mean() - 1) < stats.norm.isf(FALSE_ALARM / 2) * standard_error
