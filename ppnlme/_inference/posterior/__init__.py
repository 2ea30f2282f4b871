"""`posterior`: full Bayes."""

from ppnlme._inference.posterior.choice import suits_marginal
from ppnlme._inference.posterior.given_priors import read_priors
from ppnlme._inference.posterior.result import Posterior
from ppnlme._inference.posterior.sampling import posterior

__all__ = ["Posterior", "posterior", "read_priors", "suits_marginal"]
