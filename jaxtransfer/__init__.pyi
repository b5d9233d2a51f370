from . import metrics as metrics
from . import models as models
from . import plots as plots
from .engine.simulate import Simulation as Simulation
from .engine.simulate import simulate as simulate
from .filters.kalman import Kalman as Kalman
from .filters.problem import BreakdownWarning as BreakdownWarning
from .filters.result import Result as Result
from .filters.run import run as run
from .models.laws import Empirical as Empirical
from .models.laws import Gaussian as Gaussian
from .models.laws import StudentT as StudentT
from .models.laws import Uniform as Uniform
from .models.linearise import Unscented as Unscented
from .models.model import Model as Model
from .models.model import NonlinearModel as NonlinearModel
from .transfer.rules import CovarianceIntersection as CovarianceIntersection
from .transfer.rules import Fusion as Fusion
from .transfer.rules import Informal as Informal
from .transfer.rules import Robust as Robust
from .transfer.rules import Static as Static
from .transfer.source import Source as Source

__version__: str
from .filters.particle import Particle as Particle
from .filters.scale_mixture import ScaleMixture as ScaleMixture
from .filters.student_vb import StudentVB as StudentVB
