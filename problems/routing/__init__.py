"""Traffic equilibrium on road networks in TNTP format."""

from ._assignment import Equilibrium, equilibrium, game
from ._tntp import Network, load

__all__ = ["Equilibrium", "Network", "equilibrium", "game", "load"]
