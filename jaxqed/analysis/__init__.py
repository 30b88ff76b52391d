"""The paper's analyses.

A *kernel* here is any column-stochastic matrix whose first state is the target and whose last is
rejection: a model's, a lumped or restricted one, a memoryless decoder's, or an `EmpiricalKernel`.
"""

from jaxqed.analysis.correction import corrected_populations, correction_kernel
from jaxqed.analysis.decoders import Decoder, lookup_decoder, memory_decoder
from jaxqed.analysis.empirical import EmpiricalKernel, empirical_kernel, wilson_interval
from jaxqed.analysis.kernels import (
    kernel_from_accepted,
    kernel_rates,
    kernel_trajectory,
    reduce_kernel,
)
from jaxqed.analysis.lumping import (
    ApproximateLumping,
    approximate_lumping,
    is_lumpable,
    lump,
    reachable_states,
    restrict,
    survives_lumping,
)
from jaxqed.analysis.perturbation import (
    Expansion,
    Perturbations,
    accepted_leakage,
    efficiency_gap,
    expansion,
    first_order_trajectory,
    leading_efficiency,
    leakage_from_acceptance,
    perturbations,
)
from jaxqed.analysis.series import taylor_kernel, taylor_rates
from jaxqed.analysis.shots import ShotCost, shot_cost, shots_needed
from jaxqed.analysis.spectral import LongRun, Spectrum, flux, long_run, spectrum
from jaxqed.analysis.symmetries import Symmetry, group_average, symmetric_check, symmetry
from jaxqed.analysis.truncation import Truncation, truncated_kernel

__all__ = [
    "ApproximateLumping",
    "Decoder",
    "EmpiricalKernel",
    "Expansion",
    "LongRun",
    "Perturbations",
    "ShotCost",
    "Spectrum",
    "Symmetry",
    "Truncation",
    "accepted_leakage",
    "approximate_lumping",
    "corrected_populations",
    "correction_kernel",
    "efficiency_gap",
    "empirical_kernel",
    "expansion",
    "first_order_trajectory",
    "flux",
    "group_average",
    "is_lumpable",
    "kernel_from_accepted",
    "kernel_rates",
    "kernel_trajectory",
    "leading_efficiency",
    "leakage_from_acceptance",
    "long_run",
    "lookup_decoder",
    "lump",
    "memory_decoder",
    "perturbations",
    "reachable_states",
    "reduce_kernel",
    "restrict",
    "shot_cost",
    "shots_needed",
    "spectrum",
    "survives_lumping",
    "symmetric_check",
    "symmetry",
    "taylor_kernel",
    "taylor_rates",
    "truncated_kernel",
    "wilson_interval",
]
