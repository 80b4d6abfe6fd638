"""The likelihoods without a twist, for the tests of everything else."""

from functools import partial

import sqmc_xp as sx

log_likelihood = partial(sx.log_likelihood, twist=False)
log_likelihoods = partial(sx.log_likelihoods, twist=False)
