import numpy as np

from torchcbo.optim.adaptive.detectors.plateau import Plateau


def search(read, energy, steps):
    """The detector, and its moves, with each swarm as wide as it asked for."""
    plateau, zoom, moves = Plateau(), 1.0, []
    while len(moves) < steps and (not moves or plateau.reached) and not plateau.is_bottom:
        reading = read(energy, zoom)
        moves.append(plateau.search(reading, zoom, lr=1.0))
        zoom = moves[-1].zoom
    return plateau, moves, reading


def test_a_slope_is_no_plateau(read):
    assert Plateau().search(read(lambda x: 1 + 1e-9 * x[:, 0]), 1.0, 1.0) is None


def test_on_a_plateau_the_centre_is_held_and_the_swarm_widens(read):
    plateau, moves, reading = search(read, lambda x: np.ones(len(x)), 10)
    assert plateau.reached and not plateau.is_bottom
    assert (np.diff([move.zoom for move in moves]) > 0).all()
    assert all(move.weights[reading.rows["centre"]] == 1 for move in moves)


def test_the_first_lower_particle_is_followed_and_its_width_kept(read):
    plateau, moves, reading = search(read, lambda x: np.minimum(100 - x[:, 0], 0), 30)
    assert not plateau.reached and moves[-1].across_plateau
    assert moves[-1].weights @ reading.energies == reading.lowest < 0
    assert (moves[-1].stretch, moves[-1].zoom) == (moves[-2].zoom, 1)


def test_a_plateau_with_walls_all_round_is_the_bottom_after_more_than_one_search(read):
    plateau, moves, _ = search(read, lambda x: np.maximum(np.abs(x).max(axis=1), 10), 50)
    assert plateau.is_bottom and sum(move.zoom == 1 for move in moves) > 1
