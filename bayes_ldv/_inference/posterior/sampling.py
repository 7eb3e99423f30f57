"""The posterior: find the modes, sample in coordinates that make them round, check, and go on or retry if need be."""

import secrets
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from bayes_ldv._errors import (
    ConvergenceWarning,
    LdvWarning,
    MultipleModesWarning,
    SpecificationError,
    listing,
    suggestion,
)
from bayes_ldv._families.base import Family
from bayes_ldv._families.estimate import ESTIMATED, SEPARATED, UNIDENTIFIED, Estimate, Mode, Note
from bayes_ldv._families.mills import compress
from bayes_ldv._families.parameters import Parameters
from bayes_ldv._inference.optimise import explore, nearest_ml, plain_fit
from bayes_ldv._inference.parameter_status import prior_influence
from bayes_ldv._inference.posterior.convergence import MIN_ESS, Checks, diagnose
from bayes_ldv._inference.posterior.importance import ResampledChecks, importance_sample, suggest_if_nuts_is_long
from bayes_ldv._inference.posterior.nuts import run_nuts
from bayes_ldv._inference.posterior.preconditioning import (
    FoldedTarget,
    NormalApproximation,
    laplace_approximations,
    refit,
    with_funnel_map,
)
from bayes_ldv._inference.posterior.quadrature import expected_extremes, extremes_of, with_enough_nodes
from bayes_ldv._inference.posterior.stand_ins import StandIns
from bayes_ldv._inference.priors.joint import FLAT, Prior
from bayes_ldv._inference.survey.pseudo_posterior import corrected
from bayes_ldv._inference.target import Target
from bayes_ldv._numerics.compiler import Array, compile_ahead
from bayes_ldv._numerics.panel.likelihood import PanelLikelihood
from bayes_ldv._numerics.target.multimodal_density import FoldedDensity
from bayes_ldv._numerics.target.prior import PriorDensity
from bayes_ldv._numerics.threads import one_blas_thread

# (tuning steps, target acceptance), from bold to careful. From the Laplace approximation, little tuning is needed.
_CAUTION = ((200, 0.8), (300, 0.95), (600, 0.995))
# Tuning cannot make the step much smaller than the last of those does. Yet near |rho| = 1 a small sample's likelihood
# has a wall, at which a rare draw still diverges. If no more than this share do, the step is halved outright.
_STRAY_DIVERGENCES = 1e-3
_MOST_ATTEMPTS = 6
# A run that mixes badly is repeated longer and thinned, so that about this share of its draws is effective.
_EFFICIENCY, _LEAST_THINNING, _MOST_THINNING = 0.4, 3, 8
_SAMPLERS = ("nuts", "importance")
_NOTABLE_MASS = 0.01
# The quadrature's error in the log-likelihood may vary by this much over the posterior.
_QUADRATURE_RANGE = 0.15
# A panel's trees grow deep only where its quadrature fails, and longer ones would then cost time for nothing.
_TREE_DEPTH, _PANEL_TREE_DEPTH = 10, 7


@dataclass(frozen=True)
class SamplerOptions:
    draws: int = 1000
    chains: int = 4
    seed: int | None = None
    progress: bool = True
    tune: int | None = None
    target_accept: float | None = None
    cores: int | None = None
    sampler: str = "nuts"

    def __post_init__(self) -> None:
        if self.sampler not in _SAMPLERS:
            raise SpecificationError(f"There is no sampler {self.sampler!r}. {suggestion(self.sampler, _SAMPLERS)}")
        for name in ("tune", "target_accept"):
            if self.sampler != "nuts" and getattr(self, name) is not None:
                raise SpecificationError(f"{name}= is for NUTS, and not for sampler={self.sampler!r}. Leave one out.")
        for name, least in {"draws": 8, "chains": 1, "seed": 0, "tune": 10, "cores": 1}.items():
            value: Any = getattr(self, name)
            optional = value is None and name not in ("draws", "chains")
            if not optional and (isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least):
                raise SpecificationError(f"{name}={value!r} is not valid. Give a whole number of at least {least}.")
        if self.target_accept is not None and not (isinstance(self.target_accept, Real) and 0 < self.target_accept < 1):
            raise SpecificationError(
                f"target_accept={self.target_accept!r} is not valid. Give a number between 0 and 1."
            )


@dataclass(frozen=True)
class _Run:
    """One run of all the chains. `z` and `mode_of_draw` have one row for each draw that was kept."""

    target: Target
    normals: list[NormalApproximation]
    settings: dict[str, Any]
    z: Array
    mode_of_draw: np.ndarray
    draws: Array
    diagnostics: dict[str, Array]
    checks: Checks
    description: str


@one_blas_thread()
def sample_posterior(family: Family, prior: Prior, options: SamplerOptions) -> Estimate:
    seed = secrets.randbelow(2**31) if options.seed is None else int(options.seed)
    compile_ahead(family.likelihood.compiled, PriorDensity.add, FoldedDensity.evaluate)
    anchor = family.start(plain_fit)
    landscape = explore(family, prior, anchor=anchor, jacobian=True)
    normals = laplace_approximations(landscape)
    mode = landscape.target.space.theta(normals[0].centre)
    ml = nearest_ml(family, anchor, mode)
    _require_proper_posterior(prior, ml)
    # Several modes, or a likelihood with no interior maximum, nearly always diverge at the boldest setting.
    is_awkward = len(normals) > 1 or ml.has(SEPARATED).any()
    target, peaks, options = landscape.target, [normal.centre for normal in normals], replace(options, seed=seed)
    found: tuple[_Run, bool] | str | None = None
    notes = []
    if options.sampler == "importance" and ml.has(SEPARATED).any():
        found = "the likelihood has no maximum (separation)"
    elif options.sampler == "importance":
        found = _by_importance(target, normals, options)
    if isinstance(found, str):
        text = f"Importance sampling does not suit this posterior, since {found}. These draws are from NUTS instead."
        notes.append(Note(LdvWarning, text))
    if not isinstance(found, tuple):
        found = _run_until_sound(target, with_funnel_map(target, normals), options, int(is_awkward))
    run, settled = found

    thetas = run.draws.reshape(len(run.z), -1)
    mean, modes, settings = thetas.mean(axis=0), _modes(run), run.settings
    root = compress((thetas - mean).T / np.sqrt(len(thetas) - 1))
    notes += run.checks.notes() + _mode_notes(family, modes) + family.review_draws(thetas)
    if not settled:
        text = (
            "The quadrature over the group effects is not accurate over the whole posterior. Use a firmer prior on "
            "sigma_u."
            if isinstance(run.target.likelihood, PanelLikelihood)
            else "The sampler's normal probabilities are not accurate over the whole posterior. Try another seed=."
        )
        notes.append(Note(ConvergenceWarning, text))
    if not prior.is_flat:
        notes += _prior_notes(family, prior, anchor, mode, np.linalg.norm(root, axis=1), ml)
    estimate = Estimate(
        "posterior",
        family.parameters.labels,
        mean,
        root,
        [UNIDENTIFIED if k in family.parameters.hidden else ESTIMATED for k in range(len(mean))],
        loglik=run.target.likelihood(family.parameters.for_kernels(mean))[0],
        converged=settled and not run.checks.failures(),
        covariance="posterior standard deviation",
        notes=notes,
        facts={"Sampler": f"{run.description}, seed {seed}", "Convergence": run.checks.verdict()},
        other_modes=modes[1:],
        nodes=getattr(run.target.likelihood, "n_nodes", None),
        draws=run.draws,
        sample_stats=run.checks.sample_stats,
        diagnostics=run.diagnostics,
        settings=settings,
    )
    if family.design is None:
        return estimate
    return corrected(estimate, family, run.target, run.normals[0].z(run.z), peaks, run.mode_of_draw, ml.flat)


def _run_until_sound(
    target: Target, normals: list[NormalApproximation], options: SamplerOptions, caution: int
) -> tuple[_Run, bool]:
    """Answer divergences with smaller steps, slow mixing with thinning, and quadrature error with more nodes."""
    rng, thin, largest_step = np.random.default_rng(options.seed), 1, None
    extremes = expected_extremes(target, normals[0])
    stand_ins = None
    for attempt in range(_MOST_ATTEMPTS):
        tune, target_accept = _CAUTION[caution]
        tune, target_accept = options.tune or tune, options.target_accept or target_accept
        # No step is small enough to undo the quadrature's error, so that must leave room for the acceptance aimed at.
        target, _ = with_enough_nodes(target, extremes, min((1 - target_accept) / 4, _QUADRATURE_RANGE / 3))
        settings = replace(options, sampler="nuts", tune=tune, target_accept=target_accept)
        stand_ins = stand_ins or StandIns(target, normals, rng)
        if attempt == 0 and options.sampler == "nuts":
            transitions, at_once = options.chains * (options.draws + tune), options.cores or options.chains
            suggest_if_nuts_is_long(stand_ins.on(target), extremes[1], transitions, at_once)
        run = _run(stand_ins.on(target), normals, settings, thin, rng, largest_step, options.target_accept is None)
        run, extremes = replace(run, target=stand_ins.stood_for(target)), extremes_of(target, normals[0].z(run.z))
        finer, settled = with_enough_nodes(target, extremes, _QUADRATURE_RANGE)
        again = getattr(finer.likelihood, "n_nodes", 0) > getattr(target.likelihood, "n_nodes", 0)
        # What went wrong in a run on a stand-in that fails may have been that stand-in's doing.
        is_void = not again and stand_ins.failed(run.z)
        stand_ins, again = None if again else stand_ins, again or is_void
        target, settled = finer, settled and not again
        may_adapt, thin = options.target_accept is None and not is_void, run.settings["thin"]
        if may_adapt and run.checks.divergences and caution < len(_CAUTION) - 1:
            caution, again = caution + 1, True
        elif may_adapt and 0 < run.checks.divergences <= max(2, _STRAY_DIVERGENCES * len(run.z) * thin):
            largest_step, again = float(np.median(run.checks.sample_stats["step_size"])) / 2, True
        # Thinning cannot give more effective draws than are kept.
        elif may_adapt and run.checks.mixes_badly and thin < _MOST_THINNING and len(run.z) > 2 * MIN_ESS:
            shortfall = np.ceil(_EFFICIENCY * len(run.z) / max(run.checks.ess.min(), 1.0))
            thin, again = min(thin * max(int(shortfall), _LEAST_THINNING), _MOST_THINNING), True
        if not again:
            break
        normals = [refit(normal, run.z[run.mode_of_draw == k], len(run.z)) for k, normal in enumerate(normals)]
    return run, settled


def _run(
    target: Target,
    normals: list[NormalApproximation],
    options: SamplerOptions,
    thin: int,
    rng: np.random.Generator,
    largest_step: float | None,
    may_continue: bool,
) -> _Run:
    """Chains that only just miss a check go on from where they are, and are thinned to the draws asked for."""
    folded, parameters = FoldedTarget(target, normals), target.space.parameters
    settings: dict[str, Any] = {name: int(getattr(options, name)) for name in ("draws", "chains", "tune")}
    settings["target_accept"] = options.target_accept

    def advance(times: int, starts: Array | None) -> tuple[Array, dict[str, np.ndarray]]:
        return run_nuts(
            folded,
            **settings | {"draws": settings["draws"] * times},
            starts=starts,
            largest_step=largest_step,
            maxdepth=_PANEL_TREE_DEPTH if isinstance(target.likelihood, PanelLikelihood) else _TREE_DEPTH,
            cores=options.cores,
            seed=int(rng.integers(2**63)),
            progress_bar=options.progress,
        )

    x, statistics = advance(thin, None)
    while True:
        # A divergence counts even in a draw that is not kept.
        diverging = statistics["diverging"].reshape(options.chains, options.draws, thin).any(axis=2)
        kept = {name: values[:, ::thin] for name, values in statistics.items()} | {"diverging": diverging}
        z, mode_of_draw = folded.unfold(np.ascontiguousarray(x[:, ::thin]).reshape(-1, folded.size), rng)
        thetas = target.space.theta(normals[0].z(z))
        draws = thetas.reshape(options.chains, options.draws, -1)
        diagnostics = diagnose(draws)
        checks = Checks(*_shown(parameters, diagnostics), kept)
        more = min(thin, _MOST_THINNING - thin)
        if not (may_continue and more and checks.just_misses and len(z) > 2 * MIN_ESS):
            break
        further, added = advance(more, x[:, -1])
        x, thin = np.concatenate([x, further], axis=1), thin + more
        statistics = {name: np.hstack([values, added[name]]) for name, values in statistics.items()}
    thinned = f" (one in {thin} kept)" * (thin > 1)
    limited = f", steps of at most {largest_step:.2g}" if largest_step else ""
    description = (
        f"NUTS, {options.chains} chains of {options.draws:,} draws{thinned} after {options.tune} tuning, "
        f"target acceptance {options.target_accept}{limited}"
    )
    settings |= {"thin": thin, "seed": options.seed}
    return _Run(target, normals, settings, z, mode_of_draw, draws, diagnostics, checks, description)


def _by_importance(
    target: Target, normals: list[NormalApproximation], options: SamplerOptions
) -> tuple[_Run, bool] | str:
    """The run and whether its quadrature settled, or why there is none."""
    rng, parameters = np.random.default_rng(options.seed), target.space.parameters
    count = options.chains * options.draws
    target, _ = with_enough_nodes(target, expected_extremes(target, normals[0]), _QUADRATURE_RANGE / 3)
    stand_ins = StandIns(target, normals, rng)
    while True:
        points = importance_sample(
            stand_ins.on(target), normals, count, rng, cores=options.cores, progress=options.progress
        )
        if not points.is_sound:
            return points.shortcoming
        if not stand_ins.failed(points.z[kept := points.resampled(count, rng)]):
            break
    z, shape = points.z[kept], (options.chains, options.draws)
    finer, settled = with_enough_nodes(target, extremes_of(target, z), _QUADRATURE_RANGE)
    if getattr(finer.likelihood, "n_nodes", 0) > getattr(target.likelihood, "n_nodes", 0):
        return "it reaches where the quadrature over the group effects needs more nodes"
    diagnostics = ResampledChecks.diagnose(kept, len(parameters))
    statistics = {"lp": points.log_density[kept].reshape(shape)}
    checks = ResampledChecks(*_shown(parameters, diagnostics), statistics, points.pareto_k)
    settings: dict[str, Any] = {"sampler": options.sampler, "draws": int(options.draws), "chains": int(options.chains)}
    settings |= {"seed": options.seed, "pareto_k": points.pareto_k, "ess": points.ess}
    description = (
        f"Pareto-smoothed importance sampling, {count:,} draws resampled from {len(points.z):,} points of a Student t "
        f"with {points.degrees_of_freedom} df"
    )
    draws = target.space.theta(z).reshape(*shape, -1)
    exact = stand_ins.stood_for(target)
    run = _Run(exact, normals, settings, z, points.mode_of_point[kept], draws, diagnostics, checks, description)
    return run, settled


def _shown(parameters: Parameters, diagnostics: dict[str, Array]) -> tuple[list[str], dict[str, Array]]:
    shown = np.setdiff1d(np.arange(len(parameters)), parameters.hidden)
    return [parameters.labels[k] for k in shown], {name: by[shown] for name, by in diagnostics.items()}


def _modes(run: _Run) -> list[Mode]:
    """The modes that hold a notable share of the draws, the heaviest first, if there are several."""
    if len(run.normals) == 1:
        return []
    masses = np.bincount(run.mode_of_draw, minlength=len(run.normals)) / len(run.z)
    centres = [(run.normals[k].centre, float(masses[k])) for k in np.argsort(-masses) if masses[k] >= _NOTABLE_MASS]
    return [Mode(run.target.space.theta(centre), run.target(centre)[0], mass) for centre, mass in centres]


def _prior_notes(family: Family, prior: Prior, anchor: Array, mode: Array, sd: Array, ml: Estimate) -> list[Note]:
    """The sampler's mode includes a Jacobian, which is not the prior's doing. Where it has moved, ask the MAP."""
    if not prior_influence(prior, mode, sd, ml):
        return []
    landscape = explore(family, prior, anchor=anchor, start=mode, search=False)
    return prior_influence(prior, landscape.target.space.theta(landscape.peaks[0].z), sd, ml)


def _require_proper_posterior(prior: Prior, ml: Estimate) -> None:
    unbounded = ml.has(SEPARATED) & (prior.source == FLAT)
    if unbounded.any():
        raise SpecificationError(
            f"The likelihood has no maximum in {listing(np.array(ml.labels, dtype=object)[unbounded])} (separation), "
            "so under a flat prior there is no posterior to sample. Use the default priors, or your own."
        )


def _mode_notes(family: Family, modes: list[Mode]) -> list[Note]:
    if len(modes) < 2:
        return []
    labels = family.parameters.labels
    places = [
        f"{mode.mass:.0%} near " + ", ".join(f"{labels[k]} = {mode.theta[k]:.2f}" for k in family.searched())
        for mode in modes
    ]
    text = (
        f"The posterior has {len(modes)} modes: {'; '.join(places)}. Every chain was run over all of them, and the "
        "draws weigh them by their mass. A mean or an interval hides this, so look at the plot of the correlations."
    )
    return [Note(MultipleModesWarning, text)]
