"""The posterior by NUTS: find the modes, sample in coordinates that make them round, check, and retry if need be."""

import secrets
from dataclasses import asdict, dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.special import softmax

from bayes_ldv._errors import ConvergenceWarning, MultipleModesWarning, SpecificationError, listing
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import ESTIMATED, SEPARATED, UNIDENTIFIED, Estimate, Mode, Note
from bayes_ldv._families.mills import compress
from bayes_ldv._inference.convergence import Checks, diagnose
from bayes_ldv._inference.modes import Landscape
from bayes_ldv._inference.nuts import Chart, FoldedTarget, run_nuts
from bayes_ldv._inference.optimise import explore, nearest_ml, plain_fit, prior_influence
from bayes_ldv._inference.priors import FLAT, Prior
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array

# (tuning steps, target acceptance) for each attempt. Starting from the Laplace approximation, little tuning is needed.
_ATTEMPTS = ((200, 0.8), (500, 0.95), (1000, 0.995))
# A mode is sampled if its approximate mass exceeds the first, and reported if its share of draws exceeds the second.
_NEGLIGIBLE_MASS, _NOTABLE_MASS = 1e-4, 0.01
# The quadrature's error in the log-likelihood may vary by this much over the posterior.
_QUADRATURE_RANGE = 0.05


@dataclass(frozen=True)
class SamplerOptions:
    draws: int = 1000
    chains: int = 4
    seed: int | None = None
    progress: bool = True
    tune: int | None = None
    target_accept: float | None = None
    cores: int | None = None

    def __post_init__(self) -> None:
        for name, least in {"draws": 8, "chains": 1, "seed": 0, "tune": 10, "cores": 1}.items():
            value: Any = getattr(self, name)
            optional = value is None and name not in ("draws", "chains")
            if not optional and (isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least):
                raise SpecificationError(f"{name}={value!r} is not valid. Give a whole number of at least {least}.")
        if self.target_accept is not None and not (isinstance(self.target_accept, Real) and 0 < self.target_accept < 1):
            raise SpecificationError(
                f"target_accept={self.target_accept!r} is not valid. Give a number between 0 and 1."
            )


def sample_posterior(family: Family, prior: Prior, options: SamplerOptions) -> Estimate:
    seed = secrets.randbelow(2**31) if options.seed is None else int(options.seed)
    rng, anchor = np.random.default_rng(seed), family.start(plain_fit)
    landscape = explore(family, prior, anchor=anchor, jacobian=True)
    space, charts = landscape.target.space, _charts(landscape)
    mode = space.theta(charts[0].centre)
    ml = nearest_ml(family, anchor, mode)
    _require_proper_posterior(prior, ml)
    widest = charts[0].root @ charts[0].root[-1] / np.linalg.norm(charts[0].root[-1])
    target, settled = _with_enough_nodes(landscape.target, charts[0].centre + np.outer([0, -2.5, 2.5], widest))

    shown = np.setdiff1d(np.arange(len(mode)), family.parameters.hidden)
    attempts = _ATTEMPTS if options.target_accept is None else ((_ATTEMPTS[1][0], options.target_accept),)
    for tune, target_accept in attempts:
        used = replace(options, seed=seed, tune=options.tune or tune, target_accept=target_accept)
        z, chart_of_draw, statistics = _run(FoldedTarget(target, charts), used, rng)
        thetas = space.theta(z)
        draws = thetas.reshape(options.chains, options.draws, -1)
        diagnostics = diagnose(draws)
        checks = Checks(
            [family.parameters.labels[k] for k in shown],
            {name: by[shown] for name, by in diagnostics.items()},
            statistics,
        )
        # The last coordinate of a panel is log sigma_u, which is what the quadrature's error depends on.
        finer, settled = _with_enough_nodes(
            target, z[np.argsort(z[:, -1])[[len(z) // 50, len(z) // 2, -1 - len(z) // 50]]], slack=3
        )
        needs_nodes = getattr(finer.likelihood, "n_nodes", 0) > getattr(target.likelihood, "n_nodes", 0)
        inefficient = bool(checks.failures()) and checks.ess.min() < 0.15 * len(z)
        if not (checks.divergences or inefficient or needs_nodes):
            break
        target, settled = finer, settled and not needs_nodes
        charts = [_refit(chart, z[chart_of_draw == number], len(z)) for number, chart in enumerate(charts)]

    mean = thetas.mean(axis=0)
    root = compress((thetas - mean).T / np.sqrt(len(z) - 1))
    modes = [
        Mode(space.theta(chart.centre), target(chart.centre)[0], float(np.mean(chart_of_draw == k)))
        for k, chart in enumerate(charts)
    ]
    modes = sorted((mode for mode in modes if (mode.mass or 0) >= _NOTABLE_MASS), key=lambda mode: -(mode.mass or 0))
    notes = checks.notes() + _mode_notes(family, modes) + family.review(np.median(thetas, axis=0))
    if not settled:
        notes.append(
            Note(
                ConvergenceWarning,
                "The quadrature over the group effects is not accurate over the whole posterior. Use a firmer prior on sigma_u.",
            )
        )
    if not prior.is_flat:
        notes += _prior_notes(family, prior, anchor, mode, np.linalg.norm(root, axis=1), ml)
    return Estimate(
        "posterior",
        family.parameters.labels,
        mean,
        root,
        [ESTIMATED if k in shown else UNIDENTIFIED for k in range(len(mean))],
        loglik=target.likelihood(family.parameters.for_kernels(mean))[0],
        converged=settled and not checks.failures(),
        covariance="posterior standard deviation",
        notes=notes,
        facts={
            "Sampler": f"NUTS, {options.chains} chains of {options.draws:,} draws after {used.tune} tuning, target acceptance {target_accept}, seed {seed}",
            "Convergence": checks.verdict(),
        },
        other_modes=modes[1:],
        nodes=getattr(target.likelihood, "n_nodes", None),
        draws=draws,
        sample_stats=statistics,
        diagnostics=diagnostics,
        settings={
            name: value if isinstance(value, float) else int(value)
            for name, value in asdict(used).items()
            if name not in ("progress", "cores")
        },
    )


def _run(
    folded: FoldedTarget, options: SamplerOptions, rng: np.random.Generator
) -> tuple[Array, np.ndarray, dict[str, np.ndarray]]:
    x, statistics = run_nuts(
        folded,
        draws=int(options.draws),
        tune=int(options.tune or 0),
        chains=int(options.chains),
        cores=options.cores,
        seed=int(rng.integers(2**63)),
        target_accept=options.target_accept,
        progress_bar=options.progress,
    )
    return *folded.unfold(x.reshape(-1, folded.size), rng), statistics


def _prior_notes(family: Family, prior: Prior, anchor: Array, mode: Array, sd: Array, ml: Estimate) -> list[Note]:
    """The sampler's mode includes a Jacobian, which is not the prior's doing. Where it has moved, ask the MAP."""
    if not prior_influence(prior, mode, sd, ml):
        return []
    landscape = explore(family, prior, anchor=anchor, start=mode, search=False)
    return prior_influence(prior, landscape.target.space.theta(landscape.peaks[0].z), sd, ml)


def _require_proper_posterior(prior: Prior, ml: Estimate) -> None:
    unbounded = ml.has(SEPARATED, UNIDENTIFIED) & (prior.source == FLAT) & ~prior.is_correlation
    if unbounded.any():
        raise SpecificationError(
            f"The likelihood has no maximum in {listing(np.array(ml.labels, dtype=object)[unbounded])} (separation), so "
            "under a flat prior there is no posterior to sample. Use the default priors, or your own."
        )


def _charts(landscape: Landscape) -> list[Chart]:
    """The Laplace approximation of each mode that may matter, the heaviest first."""
    roots, log_masses = [], []
    for peak in landscape.peaks:
        values, vectors = np.linalg.eigh(peak.information)
        # Where the curvature is missing or misleading, any round shape will do: NUTS corrects it.
        values = np.abs(values) if peak.converged and not peak.flat.size else np.maximum(np.abs(values), 1.0)
        # The symmetric root turns coordinates least, so that the charts of different modes lie alike.
        roots.append(vectors / np.sqrt(values) @ vectors.T)
        log_masses.append(peak.value - np.log(values).sum() / 2)
    masses = softmax(log_masses)
    return [
        Chart(landscape.peaks[k].z, roots[k], masses[k]) for k in np.argsort(-masses) if masses[k] > _NEGLIGIBLE_MASS
    ]


def _refit(chart: Chart, z: Array, total: int) -> Chart:
    """A chart that fits the draws, if there are enough of them, shrunk towards the old one."""
    size = len(chart.centre)
    if len(z) < 20 * size:
        return chart
    spread = np.atleast_2d(np.cov(np.linalg.solve(chart.root, z.T)))
    values, vectors = np.linalg.eigh(chart.root @ (0.95 * spread + 0.05 * np.eye(size)) @ chart.root.T)
    return Chart(z.mean(axis=0), vectors * np.sqrt(values) @ vectors.T, len(z) / total)


def _with_enough_nodes(target: Target, points: Array, slack: float = 1.0) -> tuple[Target, bool]:
    """A constant error in the log-likelihood leaves the posterior as it is, so only its variation counts."""
    likelihood, space = target.likelihood, target.space
    if not hasattr(likelihood, "n_nodes"):
        return target, True
    at = [space.parameters.for_kernels(theta) for theta in space.theta(points)]
    likelihood = likelihood.centred(at[len(at) // 2 if slack > 1 else 0])
    while (finer := likelihood.finer(3)) is not None:
        if np.ptp([finer(point)[0] - likelihood(point)[0] for point in at]) < slack * _QUADRATURE_RANGE:
            return target.on(likelihood), True
        likelihood = likelihood.finer() or likelihood
    return target.on(likelihood), False


def _mode_notes(family: Family, modes: list[Mode]) -> list[Note]:
    if len(modes) < 2:
        return []
    labels = family.parameters.labels
    places = [
        f"{mode.mass:.0%} near " + ", ".join(f"{labels[k]} = {mode.theta[k]:.2f}" for k in family.searched())
        for mode in modes
    ]
    text = (
        f"The posterior has {len(modes)} modes: {'; '.join(places)}. Every chain was run over all of them, and the draws "
        "weigh them by their mass. A mean or an interval hides this, so look at the plot of the correlations."
    )
    return [Note(MultipleModesWarning, text)]
