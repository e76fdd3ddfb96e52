"""The lasting part of `AdaptiveCBO`'s scheme, from a state dict of format 1."""

from typing import Any

import numpy as np

from torchcbo.optim.adaptive.cloud import Cloud, WideCloud
from torchcbo.optim.adaptive.covariance import Covariance
from torchcbo.optim.adaptive.knowledge import Knowledge
from torchcbo.optim.adaptive.nested import NestedCloud
from torchcbo.optim.adaptive.scheme import AdaptiveScheme
from torchcbo.optim.format1 import pick, shared


def upgraded(state_dict: dict[str, Any]) -> AdaptiveScheme:
    values = state_dict["state"][0]
    search = values["search"]
    cloud: Cloud
    if values["wide"]:
        cloud = WideCloud(
            **pick(search, "centre last_centre prior modes scales ceiling velocity widest")
        )
        seed = 0  # this cloud never drew from it
    else:
        cloud, seed = _nested_cloud(search), search["seed"]
    particles = len(values["swarm"])
    known = Knowledge(saved_cloud=cloud, particles=particles, seed=seed, margin=values["margin"])
    return AdaptiveScheme(**shared(state_dict), known=known)


def _nested_cloud(search: dict[str, Any]) -> NestedCloud:
    old, drift = search["parts"]["cloud"], search["parts"]["newton"]
    covariance = Covariance(
        **pick(old, "scales step_path shape_path updates eps"),
        factor=old["factor"] if old["full"] else None,
        inverse=old["inverse"] if old["full"] else None,
    )
    if drift is not None and drift["earned"] is not None:
        covariance.reshape(drift["earned"], np.random.default_rng(search["seed"]))
    return NestedCloud(
        **pick(old, "centre origin prior ceiling active dormant"),
        covariance=covariance,
        widest=search["widest"],
    )
