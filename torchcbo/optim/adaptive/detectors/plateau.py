"""Is the objective flat here, and is anything lower further out?"""

from torchcbo.optim.adaptive.detectors.move import WIDEST_ZOOM, Move
from torchcbo.optim.adaptive.pairs import Reading
from torchcbo.schema import saved, stored

# So many pairs must search outwards in vain before a plateau counts as the bottom.
_BARREN_PAIRS = 24


@stored("plateau")
class Plateau:
    """
    Attributes:
        reached: whether the centre is on one, of this `energy`.
        barren: pairs that searched outwards from it, and found nothing lower.
    """

    reached: bool = saved("reached", default=False)
    energy: float = saved("energy", default=0.0)
    barren: int = saved("barren", default=0)

    @property
    def is_bottom(self) -> bool:
        return self.barren >= _BARREN_PAIRS

    def search(self, reading: Reading, zoom: float, lr: float) -> Move | None:
        """On a plateau, hold the centre and look ever further out, until a particle is better."""
        already = self.reached
        if not already and not reading.is_flat():
            return None
        if not already or reading.has_centre:
            self.energy = reading.centre_energy
        found = reading.lowest < self.energy - reading.rounding
        self.reached = not found
        if found or not (already or reading.has_centre):  # a lone pair can't see a saddle
            self.barren = 0
            weights = reading.only(int(reading.mirrored.argmin()))
            return Move(weights, share=lr, stretch=zoom, zoom=1.0, across_plateau=already)
        walled_in = reading.ordered[reading.pairs // 2] > self.energy + reading.rounding
        if walled_in or zoom >= WIDEST_ZOOM:
            zoom, self.barren = 1.0, self.barren + reading.pairs
        else:
            zoom *= 2
        return Move(reading.centre_weights(), zoom=zoom, across_plateau=already)
