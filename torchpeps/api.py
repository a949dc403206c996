"""The public names. Importing them imports torch."""

from torchpeps import analysis, lattices, models, terms
from torchpeps.analysis.ladder import ladder
from torchpeps.crystal.lattice import Lattice
from torchpeps.environments.environment import Environment
from torchpeps.excitations.excitation import Excitation
from torchpeps.excitations.zone import Zone
from torchpeps.groundstate.report import GroundState
from torchpeps.groundstate.search import ground_state
from torchpeps.io.states import shipped_states
from torchpeps.models import Model
from torchpeps.peps import PEPS
from torchpeps.results.curves import Dispersion
from torchpeps.results.ladder import Ladder
from torchpeps.results.levels import Levels
from torchpeps.results.maps import ConstantEnergy, DensityOfStates, Powder
from torchpeps.results.structure_factor import StructureFactor
from torchpeps.runtime.diagnostics import ConvergenceWarning, StateWarning
from torchpeps.version import __version__

__all__ = [
    "PEPS",
    "ConstantEnergy",
    "ConvergenceWarning",
    "DensityOfStates",
    "Dispersion",
    "Environment",
    "Excitation",
    "GroundState",
    "Ladder",
    "Lattice",
    "Levels",
    "Model",
    "Powder",
    "StateWarning",
    "StructureFactor",
    "Zone",
    "__version__",
    "analysis",
    "ground_state",
    "ladder",
    "lattices",
    "models",
    "shipped_states",
    "terms",
]
