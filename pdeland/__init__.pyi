# The public names. __init__.py reads this list, and loads each on first use.
from pdeland.checkpoints.checkpoint import Checkpoint as Checkpoint
from pdeland.errors import InputError as InputError
from pdeland.errors import PdelandError as PdelandError
from pdeland.errors import SolverError as SolverError
from pdeland.inference.error_bars import ErrorBars as ErrorBars
from pdeland.inference.noise.model import Noise as Noise
from pdeland.inference.priors.average import Average as Average
from pdeland.inference.priors.base import Prior as Prior
from pdeland.inference.priors.edges import Edges as Edges
from pdeland.inference.priors.matern import Matern as Matern
from pdeland.inference.priors.normal import Normal as Normal
from pdeland.inference.priors.spots import Spots as Spots
from pdeland.meshes import box_mesh as box_mesh
from pdeland.meshes import read_mesh as read_mesh
from pdeland.meshes.generators.tank import tank_mesh as tank_mesh
from pdeland.methods.inversion.invert import invert as invert
from pdeland.methods.landweber import landweber as landweber
from pdeland.methods.result import Interrupted as Interrupted
from pdeland.methods.result import Result as Result
from pdeland.methods.result import Status as Status
from pdeland.methods.sampling import Sampling as Sampling
from pdeland.methods.steps.adaptive import AdaptiveStep as AdaptiveStep
from pdeland.methods.steps.base import Step as Step
from pdeland.methods.steps.constant import ConstantStep as ConstantStep
from pdeland.methods.steps.minimal_error import MinimalErrorStep as MinimalErrorStep
from pdeland.methods.steps.newton import NewtonStep as NewtonStep
from pdeland.methods.steps.subspace import SubspaceStep as SubspaceStep
from pdeland.methods.stops.base import Stop as Stop
from pdeland.methods.stops.hold_out import HoldOut as HoldOut
from pdeland.methods.stops.least_risk import LeastRisk as LeastRisk
from pdeland.methods.stops.noise_level import APriori as APriori
from pdeland.methods.stops.noise_level import Discrepancy as Discrepancy
from pdeland.models.diffusion import diffusion_residual as diffusion_residual
from pdeland.models.elasticity import elasticity_residual as elasticity_residual
from pdeland.models.heat import heat_residual as heat_residual
from pdeland.models.imaging.difference import DifferenceImaging as DifferenceImaging
from pdeland.models.resistivity import Resistivity as Resistivity
from pdeland.models.tomography import Tomography as Tomography
from pdeland.operators.base import Operator as Operator
from pdeland.operators.calibration import calibrate as calibrate
from pdeland.operators.composite.change_of_variable import ChangeOfVariable as ChangeOfVariable
from pdeland.operators.composite.combined import Combined as Combined
from pdeland.operators.composite.combined import Pointwise as Pointwise
from pdeland.operators.composite.system import System as System
from pdeland.operators.composite.transforms import LogScale as LogScale
from pdeland.operators.composite.transforms import Restricted as Restricted
from pdeland.operators.composite.transforms import Weighted as Weighted
from pdeland.operators.composite.transforms import difference_data as difference_data
from pdeland.operators.diagnostics.checks import check_derivative as check_derivative
from pdeland.operators.diagnostics.checks import sensitivity as sensitivity
from pdeland.operators.matrix import IntegralOperator as IntegralOperator
from pdeland.operators.matrix import MatrixOperator as MatrixOperator
from pdeland.operators.observation.observations import FieldObservation as FieldObservation
from pdeland.operators.observation.observations import (
    FunctionalObservation as FunctionalObservation,
)
from pdeland.operators.observation.observations import PointObservation as PointObservation
from pdeland.operators.point_load import point_load as point_load
from pdeland.operators.stationary.pde import PDEOperator as PDEOperator
from pdeland.operators.transient.history import History as History
from pdeland.operators.transient.time_dependent import (
    TimeDependentOperator as TimeDependentOperator,
)
from pdeland.penalties.base import Penalty as Penalty
from pdeland.penalties.convex import Box as Box
from pdeland.penalties.convex import ConvexSet as ConvexSet
from pdeland.penalties.entropy import Entropy as Entropy
from pdeland.penalties.inclusions import Inclusions as Inclusions
from pdeland.penalties.separable import Separable as Separable
from pdeland.penalties.smoothness.penalty import Smoothness as Smoothness
from pdeland.penalties.sparsity import Sparsity as Sparsity
from pdeland.penalties.total_variation.penalty import TotalVariation as TotalVariation
from pdeland.readings import read_readings as read_readings
from pdeland.readings.surveys import Survey as Survey
from pdeland.readings.surveys import read_survey as read_survey
from pdeland.readings.voltages import read_voltages as read_voltages
from pdeland.report.plotting.panels import draw as draw
from pdeland.report.plotting.panels import draw_history as draw_history
from pdeland.report.plotting.plot import plot as plot
from pdeland.spaces.arrays import ArraySpace as ArraySpace
from pdeland.spaces.base import add_noise as add_noise
from pdeland.spaces.noise import estimate_noise as estimate_noise
from pdeland.spaces.noise import noise_level_of as noise_level_of

__version__: str
