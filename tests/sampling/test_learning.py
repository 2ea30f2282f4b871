"""A lesson from endless draws must give the distribution that they came from."""

import jax
import numpy as np

from ppnlme._sampling import COMPONENTS, Chains, Lesson, first_frame, packed
from ppnlme._sampling.frame import KNOTS

MODE, ROOT = np.array([0.3, -0.2]), np.array([[0.5, 0.1], [0.0, 0.2]])
OFFSET, SPREAD = np.array([0.4, 0.1]), np.array([[1.2, 0.0], [-0.3, 0.9]])
MEAN, COVARIANCE = np.array([0.5, -1.0]), np.array([[2.0, 0.6], [0.6, 0.8]])  # of x
CENTRE, SCALE = MODE + ROOT @ OFFSET, ROOT @ SPREAD
BEFORE = first_frame(np.zeros((1, 2, 1)))


def moments(mean, covariance):
    return np.block([[np.ones((1, 1)), mean[None]], [mean[:, None], covariance + np.outer(mean, mean)]])


def lesson(before, *findings, chains=None, root=ROOT, **options):
    """For one chunk of one subject."""
    located, found = ([np.asarray(x)[..., None] for x in part] for part in ((MODE, root, OFFSET, SPREAD), findings))
    return Lesson(before, chains, packed(located, *found)[None], **options)


def from_draws(before=BEFORE, draws=1e12, rise=-1.0, covariance=COVARIANCE, components=None, **options):
    components = np.zeros((3, 3, COMPONENTS)) if components is None else components
    return lesson(before, moments(MEAN, covariance), draws, rise, components, **options)


def ellipse(frames):
    mode, root, offset, spread = (x[0, ..., 0] for x in frames[:4])
    return mode + root @ offset, root @ spread @ spread.T @ root.T


def test_a_frame_takes_on_the_moments_of_its_draws():
    centre, covariance = ellipse(from_draws().frames)
    np.testing.assert_allclose(centre, CENTRE + SCALE @ MEAN, rtol=1e-5)
    np.testing.assert_allclose(covariance, SCALE @ COVARIANCE @ SCALE.T, rtol=1e-5)


def test_a_few_draws_move_it_all_the_way_only_if_they_are_higher_than_the_mode():
    np.testing.assert_allclose(ellipse(from_draws(draws=1.0).frames)[0], CENTRE + SCALE @ MEAN / 5, rtol=1e-5)
    np.testing.assert_allclose(ellipse(from_draws(draws=1.0, rise=5.0).frames)[0], CENTRE + SCALE @ MEAN, rtol=1e-5)


def test_a_frame_that_only_follows_keeps_its_shape_and_its_mixture():
    frames = from_draws(only_follow=True).frames
    np.testing.assert_allclose(ellipse(frames)[1], SCALE @ SCALE.T, rtol=1e-5)
    assert frames.mixture is BEFORE.mixture


def test_moments_that_are_no_numbers_leave_the_ellipse_at_the_mode():
    centre, covariance = ellipse(from_draws(covariance=np.nan * COVARIANCE).frames)
    np.testing.assert_allclose(centre, MODE, rtol=1e-5)
    np.testing.assert_allclose(covariance, ROOT @ ROOT.T, rtol=1e-5)


def test_chains_stay_where_they_were():
    x = np.random.default_rng(0).standard_normal((2, 5))
    learnt = from_draws(chains=Chains(x[None, :, None], *np.ones((3, 1, 1))))
    frame, moved = jax.tree.map(lambda x: x[0], (learnt.frames, learnt.chains.x))
    np.testing.assert_allclose(frame.position(moved)[:, 0], CENTRE[:, None] + SCALE @ x, atol=1e-5)


def test_a_component_takes_on_its_share_of_the_draws_and_an_empty_one_starts_again():
    seeded = from_draws().frames
    components = np.stack([0.7 * moments(MEAN, COVARIANCE), np.zeros((3, 3)), 0.3 * moments(-MEAN, np.eye(2))], -1)
    frames = from_draws(seeded, components=components).frames
    centres, scales = (np.moveaxis(x[0, ..., 0], -1, 0) for x in frames.mixture[:2])
    np.testing.assert_allclose(centres, [CENTRE + MEAN, ellipse(frames)[0], CENTRE - MEAN], atol=1e-5)
    np.testing.assert_allclose((scales @ scales.mT)[::2], [COVARIANCE, np.eye(2)], atol=1e-5)


def test_a_ridge_takes_on_its_outline_and_ignores_slices_without_weight():
    levels, along = np.linspace(-6, 6, 2 * KNOTS), np.array([0.6, 0.8])
    tops, outline = CENTRE[:, None] + along[:, None] * levels, -(levels**2) / 2
    tops[:, 0], outline[0] = np.nan, -np.inf
    frames = lesson(BEFORE.sliced(True), tops, outline, tops[:, KNOTS:]).frames
    centre, covariance = ellipse(frames)
    np.testing.assert_allclose(centre, CENTRE, atol=1e-5)
    np.testing.assert_allclose(covariance, np.outer(along, along) / 2 + ROOT @ ROOT.T, atol=1e-5)
    np.testing.assert_allclose(frames.spine[0, ..., 0], tops[:, KNOTS:], rtol=1e-5)
    singular = lesson(BEFORE.sliced(True), tops, outline, tops[:, KNOTS:], root=0 * ROOT).frames
    np.testing.assert_array_equal(singular.spread[0, ..., 0], np.eye(2))
