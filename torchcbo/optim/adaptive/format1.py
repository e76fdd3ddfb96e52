"""`AdaptiveCBO`'s scheme from a state dict of format 1, whose keys were its parts' attributes."""

from typing import Any

import numpy as np
import torch

from torchcbo.optim.adaptive.covariance import Covariance
from torchcbo.optim.adaptive.detectors.control import Control
from torchcbo.optim.adaptive.detectors.plateau import Plateau
from torchcbo.optim.adaptive.detectors.precision import Precision
from torchcbo.optim.adaptive.detectors.randomness import Randomness
from torchcbo.optim.adaptive.detectors.width import Width
from torchcbo.optim.adaptive.gibbs import Gibbs
from torchcbo.optim.adaptive.given import Given
from torchcbo.optim.adaptive.growth import Growth
from torchcbo.optim.adaptive.knowledge import Knowledge
from torchcbo.optim.adaptive.nested import NestedCloud
from torchcbo.optim.adaptive.phase import Phase
from torchcbo.optim.adaptive.rows import mirrored_rows
from torchcbo.optim.adaptive.scheme import AdaptiveScheme
from torchcbo.optim.adaptive.scouts import Scouts
from torchcbo.optim.adaptive.survey import Survey
from torchcbo.optim.adaptive.wide import WideCloud
from torchcbo.optim.format1 import pick, shared

Old = dict[str, Any]


def upgraded(state_dict: Old) -> AdaptiveScheme:
    values = state_dict["state"][0]
    search = values["search"]
    control = _control(search["parts"]["control"])
    phase: Phase = Gibbs()
    if values["wide"]:
        cloud = WideCloud(
            **pick(search, "centre last_centre prior modes scales ceiling path path_variance"),
            **pick(search, "velocity normals one_sided widest"),
            zoom=control.zoom,
        )
        # This cloud never drew from the seed, so any will do.
        known = Knowledge(
            cloud=cloud, particles=len(values["swarm"]), seed=0, margin=values["margin"]
        )
    else:
        known = _knowledge(search, values["margin"])
    known.control = control
    if not values["wide"]:
        phase = _phase(search["parts"], known)
    return AdaptiveScheme(
        **shared(state_dict), known=known, phase=Given() if values["given"] else phase
    )


def _control(old: Old) -> Control:
    return Control(
        precision=Precision(
            **pick(old, "varied resolved idle idle_span"),
            first_size=old["first"],
            idle_energy=old["idle_level"],
        ),
        randomness=Randomness(
            **pick(old, "averaged mark heard"),
            between_steps=old["jitter"],
            within_step=old["noise"],
            mean_energy=old["level"],
            first_energy=old["origin"],
        ),
        plateau=Plateau(
            reached=old["on_plateau"], energy=old["plateau_level"], barren=old["barren"]
        ),
        width=Width(**pick(old, "fitting depth")),
        **pick(old, "steps zoom"),
        parabolas=old["smooth"],
        last_energy=old["last_centre"],
    )


def _knowledge(search: Old, margin: torch.Tensor | None) -> Knowledge:
    old = search["parts"]["cloud"]
    covariance = Covariance(
        **pick(old, "scales step_path shape_path updates eps"),
        factor=old["factor"] if old["full"] else None,
        inverse=old["inverse"] if old["full"] else None,
    )
    cloud = NestedCloud(
        **pick(old, "centre origin prior ceiling active dormant"),
        **pick(search, "normals offsets last_centre reach collapsed widest"),
        covariance=covariance,
        lowest=search["record"],
        narrow=search["parts"]["control"]["narrow"],
    )
    growth = Growth(
        **pick(search, "age size_at_growth unscouted fussiness settled"),
        width_at_survey=search["level_at_survey"],
    )
    return Knowledge(
        **pick(search, "particles seed drift_failures"),
        cloud=cloud,
        growth=growth,
        margin=margin,
        drift_pause=max(0, search["drift_pause"]),
    )


def _phase(parts: Old, known: Knowledge) -> Phase:
    old, newton = parts["scouts"], parts["newton"]
    if newton is not None:
        # Format 1's drift laid its swarm out for another model. That swarm is evaluated and
        # counted, and the cloud goes on with the shape that the drift had learned.
        if newton["earned"] is not None:
            known.nested.covariance.reshape(newton["earned"], np.random.default_rng(known.seed))
        known.control.refresh()
        return Given(held=True)
    if old is None:
        return Gibbs()
    pairs = mirrored_rows(known.particles).count("plus")
    scouts = Scouts(**pick(old, "edges radius"), count=pairs)
    return Survey(scouts=scouts, **pick(old, "bar bend"), width=old["level"])
