"""The engines of `auto`. One listed here is tried wherever it fits, in the order of its cost."""

from vsmodel.solvers.auto.barrier.engine import BARRIER
from vsmodel.solvers.auto.chains import CHAINS
from vsmodel.solvers.auto.conic.interior_point import FEASIBILITY, INTERIOR_POINT
from vsmodel.solvers.auto.convolution_sweeps import CONVOLUTION_SWEEPS
from vsmodel.solvers.auto.dual_ascent import DUAL_ASCENT
from vsmodel.solvers.auto.factors.engine import FACTOR_SWEEPS
from vsmodel.solvers.auto.gram_steps.engine import GRAM_STEPS
from vsmodel.solvers.auto.low_rank import LOW_RANK
from vsmodel.solvers.auto.newton.engine import NEWTON
from vsmodel.solvers.auto.poisson_factors import POISSON_FACTORS
from vsmodel.solvers.auto.precision import PRECISION
from vsmodel.solvers.auto.primal_dual.engine import FUSED, SPLITTING
from vsmodel.solvers.auto.primal_dual.nested import NESTED
from vsmodel.solvers.auto.prox_gradient import PROX_GRADIENT
from vsmodel.solvers.auto.scaling import SCALING
from vsmodel.solvers.auto.screening.engine import SCREENING
from vsmodel.solvers.auto.single_prox import SINGLE_PROX
from vsmodel.solvers.auto.soft_impute.engine import SOFT_IMPUTE
from vsmodel.solvers.auto.thresholding.engine import THRESHOLDING
from vsmodel.solvers.auto.working_set.rounds import WORKING_SETS

ENGINES = (
    SINGLE_PROX,
    CHAINS,
    WORKING_SETS,
    DUAL_ASCENT,
    FACTOR_SWEEPS,
    SOFT_IMPUTE,
    POISSON_FACTORS,
    PRECISION,
    SCALING,
    LOW_RANK,
    GRAM_STEPS,
    FUSED,
    BARRIER,
    SCREENING,
    CONVOLUTION_SWEEPS,
    NESTED,
    INTERIOR_POINT,
    NEWTON,
    SPLITTING,
    THRESHOLDING,
    PROX_GRADIENT,
    FEASIBILITY,
)
