"""The torch shell around a scheme: the arguments, the step, hooks and the state dict."""

import copy
import math
import operator
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd import _profiler_enabled
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from torchcbo import checks
from torchcbo.bases.base import Basis, spectrum_of
from torchcbo.bases.unknowns import limits_of
from torchcbo.host import is_small, on_device, on_host
from torchcbo.interrupts import uninterrupted
from torchcbo.noise import Noise
from torchcbo.objectives import trainers
from torchcbo.objectives.closures import Told
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.evaluator import Evaluator, Purpose
from torchcbo.objectives.seeded import SEEDED_FROM, Points
from torchcbo.optim import ambient, format1, groups, screening, snapshot
from torchcbo.optim.box import Box
from torchcbo.optim.scheme import Scheme, Settings, Setup
from torchcbo.optim.start import (
    LayeredStart,
    Start,
    checked_init,
    flat_noise,
    own_noise,
    plain_entries,
    size_limit,
)
from torchcbo.optim.tally import Tally
from torchcbo.schema import DamageError

# A swarm this many times the size of its start has diverged, if it hasn't overflowed before.
_DIVERGED = 1e30

Space = Basis | Iterable[Tensor] | Iterable[tuple[str, Tensor]] | Iterable[dict[str, Any]]


class SwarmOptimizer(torch.optim.Optimizer):
    """A `torch.optim.Optimizer` whose state is a swarm.

    It checks all input, evaluates the swarm, keeps the tally, and saves and loads. What happens
    to the swarm is the business of a `Scheme`. A subclass supplies `_KIND`, `_check_group` and
    `_begin`.
    """

    _KIND: ClassVar[str]
    # The memory that a run needs, in swarms.
    _COPIES: ClassVar[int] = 4
    # The kinds of scheme that may take turns in a run, if there are several.
    _SCHEMES: ClassVar[tuple[type[Scheme], ...]] = ()
    # Whether a large network's particles come from seeds.
    _SEEDS: ClassVar[bool] = False
    # Whether the swarm contracts on a slope just as it does at a minimum.
    _COLLAPSES_ANYWHERE: ClassVar[bool] = False
    # Has a GradScaler go on to `step`, which can then say what is wrong.
    _step_supports_amp_scaling = True

    def __init__(
        self,
        space: Space,
        noise: Noise | None,
        defaults: dict[str, Any],
        *,
        particles: int | None,
        init: Any,
        scale: Any,
        bounds: Any,
        maximize: bool,
        seed: int | None,
    ) -> None:
        with ambient.suspended():
            self._basis = space if isinstance(space, Basis) else None
            super().__init__(groups.parameters_of(space), {**defaults, "maximize": maximize})
            self._layout = groups.layout_of(self.param_groups)
            self._layout.announce()
            self._evaluator = Evaluator()
            self._maximize = checks.flag("maximize", self.param_groups[0]["maximize"])
            self._names = [*defaults, "maximize"]
            self._checked: tuple[list[Any], Settings] | None = None
            self._settings()
            if particles is not None:
                particles = checks.count("particles", particles, least=2)
            if seed is not None:
                seed = checks.count("seed", seed, least=0)

            like = self._like()
            self._check_memory((particles or 2) if init is None else 2)  # init may set particles
            noise, box, start = self._parse(noise, init, scale, bounds)
            generator = torch.Generator(like.device if checks.has_values(like) else "cpu")
            generator.manual_seed((int(torch.randint(2**62, ())) if seed is None else seed) % 2**64)
            self._setup = Setup(
                noise,
                None if box is None else box.to(like.device),
                generator,
                min(size_limit(like.dtype), _DIVERGED * max(1.0, start.reach())),
                particles is None and start.swarm is None,
                self._settings(),
            )
            start = start.to(like.device)
            if start.swarm is not None:
                particles = len(start.swarm)
            elif particles is None:
                particles = self._default_particles()
            self._start = replace(self._prepared(start), swarm=None)
            self._launch(replace(self._start, swarm=start.swarm), particles)
            self._scheme.consensus = start.centre.clone()
            self._tally = Tally.at(start.centre)
        self._advise()

    def _parse(
        self, noise: Noise | None, init: Any, scale: Any, bounds: Any
    ) -> tuple[Noise, Box | None, Start]:
        """The checked noise, like the swarm; and the box and the start, on the host."""
        basis, dim, like = self._basis, self._layout.dim, self._like()
        scales = [scale, *(group.get("scale") for group in self.param_groups)]
        uniform = all(s is None or isinstance(s, float | int) for s in scales)
        if self._is_seeded() and uniform and noise is init is bounds is None:
            values = on_host(self._layout.read())
            scale = self._default_scale(values) if scale is None else scale
            scale = groups.scales(self.param_groups, scale, layered=True)
            return flat_noise(dim, like), None, LayeredStart.of(values, scale, self._layout.sizes)
        flat = torch.full((dim,), 1 / dim, dtype=torch.float64)
        noise = own_noise(noise, flat if basis is None else spectrum_of(basis))
        box = Box.parse(bounds, dim, like.dtype, limits_of(basis))
        init = None if init is None else checked_init(init, dim, like.dtype, box)
        default = torch.zeros(dim, dtype=like.dtype)
        if basis is None:
            default = on_host(self._layout.read())
            if scale is None:
                widths = self._default_scale(default if init is None or init.ndim > 1 else init)
                scale = np.repeat(widths, self._layout.sizes)
            scale = groups.scales(self.param_groups, scale, layered=False)
        start = Start.parse(init, scale, default, noise, box, plain_entries(basis, dim))
        return noise.to(like.device, like.dtype), box, start

    def _like(self) -> Tensor:
        """An empty tensor of the swarm's dtype, on its device."""
        return self._layout.tensors[0].new_empty(0, dtype=self._layout.dtype)

    def _is_seeded(self) -> bool:
        return self._SEEDS and self._basis is None and self._layout.dim > SEEDED_FROM

    # What a subclass supplies.

    def _check_group(self, group: dict[str, Any]) -> Settings:
        """The hyperparameters of one group, checked. Called whenever they change."""
        raise NotImplementedError

    def _begin(self, start: Start, particles: int) -> Scheme:
        """A new run, with its first swarm. It may read `_setup`."""
        raise NotImplementedError

    def _advanced(self, scheme: Scheme, evaluation: Evaluation) -> Scheme:
        """The scheme that goes on, once this one has learned from its swarm's `evaluation`."""
        scheme.observe(evaluation, self._setup)
        scheme.propose(self._setup)
        return scheme

    def _default_particles(self) -> int:
        """The swarm size for `particles=None`."""
        raise TypeError("particles must be a whole number of at least 2, got None.")

    def _default_scale(self, values: Tensor) -> list[float]:
        """Each tensor's scale for `scale=None`, in parameters with these (M,) values."""
        return [1.0] * len(self._layout.sizes)

    def _prepared(self, start: Start) -> Start:
        """The start of every run, given what the user asked for."""
        return start

    def _advice(self) -> str | None:
        """What is unwise about the current settings, if anything."""
        return None

    def _upgrade(self, state_dict: dict[str, Any]) -> Scheme:
        """The scheme in a state dict of format 1."""
        raise DamageError(f"format 1 had no {self._KIND}")

    # What a user reads.

    @property
    def swarm(self) -> Tensor:
        """The (N, M) particles that the next step evaluates. The live tensor: don't write to it.

        A large network's swarm is not kept, but drawn again from its seeds at each call.
        """
        seeded = self._scheme.seeded(self._setup)
        return seeded[:] if seeded else self._scheme.swarm

    @property
    def consensus(self) -> Tensor:
        """The (M,) point that the swarms so far agree on; before any step, the centre."""
        return self._scheme.consensus.clone()

    @property
    def variance(self) -> Tensor:
        """The mean squared distance from the swarm last evaluated to `consensus`, 0-d."""
        return self._scheme.variance.clone()

    @property
    def best(self) -> Tensor:
        """The (M,) best feasible point ever evaluated, or else the least violating one.

        Before any step it is the centre.
        """
        return self._tally.best.clone()

    @property
    def best_energy(self) -> Tensor:
        """The objective at `best`, 0-d; before any step, infinitely bad."""
        return self._in_users_sign(self._tally.best_energy)

    @property
    def best_violation(self) -> Tensor:
        """The largest miss of a constraint at `best`, 0-d; before any step, infinite."""
        return self._scalar(self._tally.best_violation)

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._tally.steps

    @property
    def evaluations(self) -> int:
        """The number of particles that those steps evaluated."""
        return self._tally.evaluations

    @property
    def failures(self) -> int:
        """How many of `evaluations` gave NaN or an infinitely bad energy, and so had no weight."""
        return self._tally.failures

    # The step.

    def step(self, closure: Callable[..., Any] | None = None) -> Tensor:  # type: ignore[override]
        """Evaluate the swarm, form the consensus and move. Returns the swarm's best energy.

        A closure that takes an argument maps the (N, M) swarm to (N,) energies. One that takes
        none is called once for each particle, loaded into the parameters, and returns a scalar.
        Either may return `Terms` instead.
        If the closure raises, the optimizer and the parameters are as they were. So too if all
        energies fail, unless the step was only a trial of `AdaptiveCBO`'s or a variant's batch.
        """
        if type(closure) is partial:
            closure = trainers.unwrapped(closure)
        elif closure is None and hasattr(self, "found_inf"):
            raise RuntimeError(
                "A GradScaler, as in Lightning's precision='16-mixed', steps without the closure "
                "that this optimizer needs. There are no gradients to scale: use "
                "precision='bf16-mixed', or torch.autocast alone."
            )
        # torch's wrapper runs the hooks and labels the step for a profiler. It costs as much as
        # half a small step, so it is left out while nobody is watching.
        watched = (
            self._optimizer_step_pre_hooks
            or self._optimizer_step_post_hooks
            or _global_optimizer_pre_hooks
            or _global_optimizer_post_hooks
            or _profiler_enabled()
        )
        return self._watched_step(closure) if watched else self._step(closure)

    step.hooked = True  # type: ignore[attr-defined]  # tells torch not to wrap it again

    def _step(self, closure: Callable[..., Any] | None) -> Tensor:
        setup, scheme, tally = self._current_setup(), self._scheme, self._tally
        self._advise()
        if scheme.swarm.requires_grad:  # set on the live tensor, by an objective called on it
            scheme.swarm.requires_grad_(False).grad = None
        points, size = self._asked(), _size_of(scheme)
        if isinstance(size, Tensor):
            evaluation, size = self._evaluate(closure, points, Purpose.STEP, size)
        else:
            evaluation, _ = self._evaluate(closure, points, Purpose.STEP)
        screening.refuse_divergence(size, setup)
        screening.refuse_unusable(evaluation, self._maximize, scheme.may_all_fail)
        if evaluation.failures and not tally.failures:
            screening.warn_of_failures(evaluation)
        with uninterrupted():
            if not ambient.is_on():
                return self._advance(evaluation, points)
            with ambient.suspended():
                return self._advance(evaluation, points)

    def _asked(self) -> Points:
        return self._scheme.seeded(self._setup) or self._scheme.asked()

    def _advance(self, evaluation: Evaluation, points: Points) -> Tensor:
        lowest = self._tally.enter(evaluation, points)
        self._setup.steps = self._tally.steps
        swarm = self._scheme.swarm
        scheme = self._advanced(self._scheme, evaluation)
        if scheme.swarm is not swarm:
            self._adopt(scheme)
        if self._basis is None or self._layout.tensors[0].is_inference():
            self._layout.write(scheme.consensus)
        else:  # the tensor is our own, so it can share the memory
            self._layout.tensors[0].data = scheme.consensus
        return self._in_users_sign(lowest)

    _watched_step = torch.optim.Optimizer.profile_hook_step(_step)

    def ask(self) -> Tensor:
        """A copy of the (N, M) particles that the next step evaluates. Changes nothing."""
        points = self._asked()
        return points.clone() if isinstance(points, Tensor) else points[:]

    def tell(self, energies: Any) -> Tensor:
        """Take the step, given the (N,) energies of `ask()`, or its `Terms`. Returns the best."""
        return self.step(Told(energies))

    def _evaluate(
        self,
        closure: Callable[..., Any] | None,
        points: Points,
        purpose: Purpose,
        rider: Tensor | None = None,
    ) -> tuple[Evaluation, float]:
        layout = self._layout if self._basis is None else None
        evaluation, carried = self._evaluator.evaluate(
            closure,
            points,
            purpose,
            layout,
            self._maximize,
            first=not self._tally.steps,
            rider=rider,
        )
        return evaluation.matching(self._tally.columns), carried

    def _advise(self) -> None:
        if not self._tally.advised and (advice := self._advice()):
            warnings.warn(advice, stacklevel=4)
            self._tally.advised = True

    def _current_setup(self) -> Setup:
        self._setup.settings = self._settings()
        return self._setup

    def _settings(self) -> Settings:
        """The hyperparameters as they are now in `param_groups`."""
        # Checking costs as much as a small update, so it is skipped while nothing changes.
        values = [group[name] for group in self.param_groups for name in self._names]
        if self._checked is not None and all(map(operator.is_, values, self._checked[0])):
            return self._checked[1]
        settings = [self._check_group(groups.rounded(group)) for group in self.param_groups]
        groups.check_agreement(settings)
        if any(group["maximize"] != self._maximize for group in self.param_groups):
            raise ValueError(
                "maximize must be the same in every parameter group and can't change during a "
                "run. Build a new optimizer."
            )
        if all(isinstance(value, float | int | None) for value in values):  # a tensor can mutate
            self._checked = values, settings[0]
        return settings[0]

    def _in_users_sign(self, energy: float) -> Tensor:
        return self._scalar(-energy if self._maximize else energy)

    def _scalar(self, number: float) -> Tensor:
        dtype = np.float64 if self._tally.double else np.float32
        value = torch.from_numpy(np.array(number, dtype))
        swarm = self._scheme.swarm
        return value if swarm.is_cpu else on_device(value, swarm.device)

    # Starting and restarting.

    def _launch(self, start: Start, particles: int) -> None:
        self._check_memory(particles)
        with ambient.suspended():
            self._adopt(self._begin(start, particles))

    def _adopt(self, scheme: Scheme) -> None:
        self._scheme = scheme
        # Tools that measure an optimizer look for its tensors here.
        self.state[self.param_groups[0]["params"][0]] = {"swarm": scheme.swarm}

    def _check_memory(self, particles: int) -> None:
        dim, like = self._layout.dim, self._like()
        particles = 2 if self._is_seeded() else particles  # it holds four vectors, and no swarm
        size = particles * dim * like.element_size()
        checks.fits_in_memory(
            f"A swarm of {particles:,} particles with {dim:,} coefficients is "
            f"{size / 2**30:,.1f} GiB, and with its working copies",
            self._COPIES * size,
            like.device,
            "Use fewer particles or modes, or float32.",
        )

    # torch's conventions.

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group during construction. Later it is refused, since the swarm has its width."""
        if hasattr(self, "_layout"):
            raise ValueError(
                f"{self._KIND} can't add a parameter group after construction, because its swarm "
                "spans the parameters it was built with. Build a new optimizer on all of them."
            )
        if isinstance(param_group, dict):
            groups.check_options(param_group, [*self.defaults, "scale"], self._KIND)
        super().add_param_group(param_group)
        if not param_group["params"] and len(self.param_groups) == 1:
            raise ValueError("space has no parameters in its first group. Leave that group out.")

    def __getstate__(self) -> dict[str, Any]:
        # Like torch's optimizers, a copy leaves behind hooks and a scheduler's patch of `step`.
        # The evaluator belongs to a search, and may hold process groups.
        return {
            key: value
            for key, value in self.__dict__.items()
            if key not in ("step", "_evaluator") and not key.endswith("_hooks")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._evaluator = Evaluator()
        if torch.is_inference_mode_enabled():  # the copy must be able to step outside it too
            with ambient.suspended():
                self._adopt(copy.deepcopy(self._scheme))
        self._layout.announce()

    def state_dict(self) -> dict[str, Any]:
        """A snapshot of everything, which loads under `weights_only=True`."""

        def whole(_: Any, plain: dict[str, Any]) -> dict[str, Any]:
            limit = self._setup.size_limit
            state = snapshot.State(
                tally=self._tally,
                start=self._start,
                size_limit=limit,
                elastic=self._setup.elastic,
                scheme=self._scheme,
            )
            return snapshot.write(state, self._setup, plain["param_groups"], self._header())

        # As a first post hook, so that the user's hooks see the whole snapshot.
        with self.register_state_dict_post_hook(whole, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue the saved run, with its swarm, settings, noise, bounds and generator."""
        # torch's loader would cast every tensor to the parameters' dtype, so it isn't used.
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, dict(state_dict)) or state_dict
        snapshot.check_header(state_dict, self._header())
        try:
            with ambient.suspended():
                if state_dict["format"] == 1:
                    state_dict = format1.upgrade(state_dict, self._upgrade)
                loaded = snapshot.read(
                    state_dict, self._scheme, self._setup, len(self.param_groups), self._SCHEMES
                )
            settings = groups.loaded_settings(loaded.groups, self._names, self._check_group)
        except DamageError as error:
            raise ValueError(
                f"The checkpoint is damaged: {error}. Load it whole, as state_dict() gave it."
            ) from error
        state = loaded.state
        with uninterrupted():
            for group, values in zip(self.param_groups, loaded.groups, strict=True):
                group.update(values, params=group["params"])
            self._maximize = bool(loaded.groups[0]["maximize"])
            self._tally, self._start = state.tally, state.start
            self._setup = Setup(
                loaded.noise,
                loaded.box,
                loaded.generator,
                state.size_limit,
                state.elastic,
                settings,
                self.steps,
            )
            self._adopt(state.scheme)
            if self.steps:
                self._layout.write(state.scheme.consensus)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def _header(self) -> dict[str, Any]:
        return {
            "optimizer": self._KIND,
            "shapes": [list(tensor.shape) for tensor in self._layout.tensors],
            "groups": [len(group["params"]) for group in self.param_groups],
            "dtype": str(self._scheme.swarm.dtype),
        }


def _size_of(scheme: Scheme) -> float | Tensor:
    """A typical coefficient of the last swarm; 0-d, if reading it now would cost a transfer."""
    variance, consensus = scheme.variance, scheme.consensus
    if is_small(consensus):
        point = consensus.numpy()
        with np.errstate(over="ignore"):  # an infinite size is reported as divergence
            squares = point.dot(point)
        return (math.sqrt(variance.item()) + math.sqrt(squares)) / math.sqrt(len(point))
    return (variance.sqrt() + torch.linalg.vector_norm(consensus)) / math.sqrt(len(consensus))
