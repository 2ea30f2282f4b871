"""`sir`: sampling importance resampling of the marginal likelihood.

Each round draws from a Student-t proposal fitted to the weighted samples so far, and every sample is weighted against
the mixture of all proposals (adaptive multiple importance sampling). Each likelihood is an unbiased estimate with
random numbers of its own, so its Monte Carlo error lowers the effective sample size and biases nothing.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import log_expit, logsumexp
from tqdm import tqdm

from ppnlme._errors import ConvergenceWarning, ModelError
from ppnlme._estimation import Fit, check_fit
from ppnlme._execution import Outcome, Task, check_count, run_tasks
from ppnlme._inference.common import Student, doubts_about, effective_size, effort_within, likelihood_of, resampled
from ppnlme._inference.sir.result import SIR
from ppnlme._program import Parameters
from ppnlme._runtime import double_precision, random_stream

_HEIGHT_ERROR = 0.35  # of the log-likelihood; it costs about an eighth of the effective sample size
_WIDEST_START = 1.5  # a standard deviation on a logarithmic scale
_EXTRAPOLATED = 20.0  # not knowing the other parameters widens the standard error of such a level this many times
_SAMPLES_PER_TASK = 50
_ENOUGH = 400  # effective samples: ten beyond each 95% limit
_TOLERATED_FAILURES = 0.05


def sir(
    fit: Fit,
    *,
    draws: int = 1000,
    samples: int = 1000,
    rounds: int = 10,
    workers: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> SIR:
    """Sampling importance resampling: draws from the marginal likelihood, taken as a density. It maximises nothing.

    Points come from a Student-t proposal, which each round adapts to the weights. An effective sample size under 400
    raises a warning, and a fit with undetermined parameters `ModelError`.

    Args:
        fit: The result of `ppnlme.fit`.
        draws: The number to return. Rounds go on until the effective sample size reaches it.
        samples: The new points of each round.
        rounds: The most rounds.
        workers: The number of local cores; by default all. It changes no result.
        seed: Decides all that is random.
        progress: Whether to show how far the work is, on standard error.

    A likelihood is a density only on a chosen scale, which matters with few subjects. The prior is flat in:

    - a parameter that is unbounded, or between two bounds;
    - the square root of a positive one. Flat in the logarithm of a variance, the density would have infinite mass near
      0; flat in the variance, its upper tail would be too long;
    - the logarithm of a positive one that is extrapolated along a far covariate, as V in V·exp(β·year), so that the
      covariate's origin does not matter;
    - the standard deviations and partial correlations of a covariance matrix.

    Examples:
        >>> import ppnlme
        >>> fit = ppnlme.fit(ppnlme.models.oral, ppnlme.datasets.theophylline(), progress=False)
        >>> result = ppnlme.sir(fit, draws=500, progress=False)
        >>> result.effective_sample_size >= 500, round(float(result.summary().loc["CL", "mean"]))
        (True, 3)
    """
    result = resample(check_fit(fit), draws, samples, rounds, workers, seed, progress)
    for message in result.warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


@double_precision()
def resample(
    fit: Fit,
    draws: int = 1000,
    samples: int = 1000,
    rounds: int = 10,
    workers: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> SIR:
    """`sir`, with its doubts in the result and none raised."""
    counts = {"draws": draws, "samples": samples, "rounds": rounds}
    counts = {name: check_count(count, name) for name, count in counts.items()}
    if fit.unidentified:
        raise ModelError(
            f"The data cannot determine {', '.join(fit.unidentified)}, so the likelihood has no distribution to draw "
            "from. Fix one of them with fixed=, or give priors to ppnlme.posterior."
        )
    rng, parameters = random_stream(seed, "sir"), fit.basis.program.parameters
    effort, proposals = effort_within(fit, _HEIGHT_ERROR, rng)[0], [_first_proposal(fit)]
    points, heights, history = np.zeros((0, parameters.size)), np.zeros(0), []
    for number in tqdm(range(rounds), desc="sir", unit=" rounds", disable=None if progress else True, leave=False):
        job = _Heights(fit, proposals[-1].draw(samples, rng), effort, seed, number)
        outcomes = run_tasks(job, -(-samples // _SAMPLES_PER_TASK), identity={}, workers=workers, progress=False)
        points = np.concatenate([points, job.points])
        heights = np.concatenate([heights, *(outcome["height"] for outcome in outcomes)])
        if not np.isfinite(heights).any():
            raise ModelError("The likelihood could not be computed at any sample. Check that the fit converged.")
        mixture = logsumexp([proposal.log_density(points) for proposal in proposals], axis=0)
        log_weights = np.where(np.isfinite(heights), heights - mixture, -np.inf)
        history.append((len(points), int(np.isnan(heights).sum()), effective_size(log_weights)))
        # The first proposal knows nothing of skewness, and cannot tell how much it misses.
        if number > 0 and history[-1][2] >= draws:
            break
        proposals.append(proposals[-1].adapted(points, log_weights))

    chosen = resampled(log_weights, draws, rng)
    values = np.array([parameters.scalars(point, often=True) for point in points[rng.permutation(chosen)]])
    columns = zip(("samples", "failed", "effective_sample_size"), zip(*history, strict=True), strict=True)
    table = xr.Dataset({name: ("round", list(x)) for name, x in columns}, {"round": 1 + np.arange(len(history))})
    settings = {"model": fit.basis.settings["model"], "seed": int(seed), **counts}
    doubts = (*doubts_about(fit, "SIR"), *_doubts(*history[-1]))
    return SIR(doubts, settings, fit.basis.layout, fit.basis.scalars.estimate, values, table, fit)


def _doubts(samples: int, failed: int, effective: float) -> list[str]:
    doubts = []
    if effective < _ENOUGH:
        doubts.append(
            f"The effective sample size is {effective:.0f} of {samples} samples, under {_ENOUGH}, so the limits are "
            "unreliable and probably too narrow. Raise draws=, samples= or rounds=. If it does not grow, the "
            "likelihood may stay high toward infinity: look at ppnlme.profile, or give priors to ppnlme.posterior."
        )
    if failed > _TOLERATED_FAILURES * samples:
        doubts.append(f"The likelihood could not be computed at {failed} of {samples} samples, which got no weight.")
    return doubts


def _first_proposal(fit: Fit) -> Student:
    maximum, ends = fit.basis.maximum, fit.basis.program.parameters.ends
    covariance = maximum.covariance + np.diag(maximum.held * _WIDEST_START**2)
    if not (np.isfinite(covariance).all() and _is_positive_definite(covariance)):
        covariance = np.linalg.inv(maximum.curvature)
    narrowing = np.where(ends > 0, np.minimum(_WIDEST_START * maximum.reach() / np.sqrt(np.diag(covariance)), 1.0), 1.0)
    return Student(maximum.restart, np.linalg.cholesky(narrowing[:, None] * covariance * narrowing))


def _is_positive_definite(matrix: np.ndarray) -> bool:
    scale = np.sqrt(np.abs(np.diag(matrix)))
    return bool(scale.all() and np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] > 1e-14)


def log_volume(parameters: Parameters, point: np.ndarray, levels: np.ndarray | bool = False) -> float:
    """The log-density of the coordinates under the flat scale, up to a constant.

    A variance's likelihood levels off toward 0, so on the logarithmic scale it has infinite mass there, and the draws
    would drift without end. Flat in the variance itself, a few subjects give it too long an upper tail. Flat in the
    standard deviation, neither happens; for other positive parameters, the root is next to no different from the log.
    The exception are `levels` that a covariate far from 0 extrapolates, such as V in V·exp(β·year). Only the logarithm
    gives them, and β, the same distribution wherever the covariate has its origin.
    """
    ends, layout = parameters.ends, parameters.layout
    slopes = np.abs(parameters.jacobian(point)[parameters.owners, np.arange(len(point))])
    # A correlation is tanh x = 2 expit(2x) − 1; any other coordinate with two ends is a logit.
    in_matrix = np.array([entry.form != "full" for entry in layout.entries for _ in entry.names])[parameters.owners]
    logits = (point * (1 + in_matrix))[ends == 2]
    with np.errstate(divide="ignore"):
        return float(
            np.log(slopes[(ends == 1) & ~np.asarray(levels)]).sum() / 2 + np.sum(log_expit(logits) + log_expit(-logits))
        )


@dataclass(frozen=True)
class _Heights:
    """The log-density of the target at one round's points."""

    fit: Fit
    points: np.ndarray
    effort: int
    seed: int
    round: int

    def prepare(self) -> Task:
        return self._heights

    @double_precision()
    def _heights(self, number: int) -> Outcome:
        likelihood = likelihood_of(self.fit, random_stream(self.seed, "sir", self.round, number))
        maximum = self.fit.basis.maximum
        levels = np.diag(maximum.covariance) * np.diag(maximum.curvature) > _EXTRAPOLATED**2
        heights = [
            likelihood.evaluate(point, self.effort).value + log_volume(self.fit.basis.program.parameters, point, levels)
            for point in self.points[number * _SAMPLES_PER_TASK : (number + 1) * _SAMPLES_PER_TASK]
        ]
        return {"height": np.array(heights)}
