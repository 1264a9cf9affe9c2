"""What a pricing call asks for."""

import dataclasses

import numpy as np

from fastcas.contracts.schedule import Ladder
from fastcas.estimation.settings import Settings
from fastcas.rotation.subspace import Rotation

GREEKS = ("delta", "gamma", "vega", "rho", "theta", "maturity_theta")
PRICE = ("price",)
# How many axes over the assets each output has.
_ASSET_AXES = {"delta": 1, "vega": 1, "gamma": 2}


@dataclasses.dataclass
class Request:
    """Outputs of a ladder. They are laid out by strike, then by name, then by asset.

    If "price" is among the names it is the first, and a tolerance applies to it alone.
    """

    ladder: Ladder
    names: tuple[str, ...]
    settings: Settings
    rotation: Rotation | None = None
    steps: int | None = None
    scheme: str = "auto"

    def sizes(self, assets: int) -> list[int]:
        """How many outputs each name has at one strike."""
        return [assets ** _ASSET_AXES.get(name, 0) for name in self.names]

    def columns(self, assets: int) -> dict[str, np.ndarray]:
        """For each name, the indices of its outputs: (strikes, assets, ...)."""
        shapes = [(assets,) * _ASSET_AXES.get(name, 0) for name in self.names]
        sizes = self.sizes(assets)
        table = np.arange(len(self.ladder.strikes) * sum(sizes)).reshape(-1, sum(sizes))
        parts = np.split(table, np.cumsum(sizes[:-1], dtype=int), axis=1)
        return {
            name: part.reshape(-1, *shape)
            for name, part, shape in zip(self.names, parts, shapes, strict=True)
        }

    def judged(self, problems: int, outputs: int) -> np.ndarray | None:
        """The mask of the outputs that a tolerance applies to; None for all."""
        if len(self.names) == 1 or "price" not in self.names:
            return None
        mask = np.zeros((problems, outputs), bool)
        mask[:, :: outputs // len(self.ladder.strikes)] = True
        return mask
