"""What the optimizers share: the arguments, the step around the update, and the state."""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from torchcbo import checks
from torchcbo.bases import Basis
from torchcbo.interrupts import uninterrupted
from torchcbo.noise import Noise
from torchcbo.optim import groups, screening, snapshot
from torchcbo.optim.box import Box
from torchcbo.optim.closures import Told, evaluate
from torchcbo.optim.host import on_host, row_blocks
from torchcbo.optim.start import Start, own_noise, size_limit
from torchcbo.optim.weights import Array

Space = Basis | Iterable[Tensor] | Iterable[tuple[str, Tensor]] | Iterable[dict[str, Any]]


class SwarmOptimizer(torch.optim.Optimizer):
    """A `torch.optim.Optimizer` whose state is a swarm.

    This class checks all input, evaluates the swarm, keeps the best point and the counts, and
    saves and loads. A subclass supplies `_KIND`, `_check_group`, `_begin`, `_advance` and
    `_converged`. It may read `_noise`, `_box` and `_generator`, and keeps all that changes in
    the dict `_state`: tensors on the swarm's device, numpy arrays on the host, Python scalars,
    and lists or dicts of those. That dict is the checkpoint, so its keys are a file format.
    """

    _KIND: ClassVar[str]
    # The memory that a run needs, in swarms.
    _COPIES: ClassVar[int] = 4
    # Whether the swarm contracts on a slope just as it does at a minimum.
    _COLLAPSES_ANYWHERE: ClassVar[bool] = False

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
        self._basis = space if isinstance(space, Basis) else None
        super().__init__(groups.parameters_of(space), {**defaults, "maximize": maximize})
        self._layout = groups.layout_of(self.param_groups)
        self._layout.announce()
        self._maximize = checks.flag("maximize", self.param_groups[0]["maximize"])
        self._names = [*defaults, "maximize"]
        self._checked: tuple[list[Any], dict[str, Any]] | None = None
        self._settings()
        if particles is not None:
            particles = checks.count("particles", particles, least=2)
        if seed is not None:
            seed = checks.count("seed", seed, least=0)

        dim, like = self._layout.dim, self._layout.tensors[0]
        self._check_memory((particles or 2) if init is None else 2)  # init may set particles
        flat = torch.full((dim,), 1 / dim, dtype=torch.float64)
        self._noise = own_noise(noise, flat if self._basis is None else self._basis._spectrum())
        box = Box.parse(bounds, dim, like.dtype)
        default = self._layout.read() if self._basis is None else torch.zeros(dim, dtype=like.dtype)
        start = Start.parse(init, scale, default, self._noise, box)
        self._box = None if box is None else box.to(like.device)
        self._state.update(
            trace=float(on_host(self._noise.trace)),
            size_limit=min(size_limit(like.dtype), 1e30 * max(1.0, start.reach())),
            best=start.centre.to(like.device, copy=True),
            best_energy=math.inf,
            double_energies=like.dtype == torch.float64,
            energy_eps=torch.finfo(like.dtype).eps,
            steps=0,
            evaluations=0,
            failures=0,
        )
        self._noise.to(like.device, like.dtype)
        self._generator = torch.Generator(like.device if checks.has_values(like) else "cpu")
        if seed is None:
            seed = int(torch.randint(2**62, ()))
        self._generator.manual_seed(seed % 2**64)
        if start.swarm is not None:
            particles = len(start.swarm)
        elif particles is None:
            particles = self._default_particles()
        self._launch(start.to(like.device), particles)

    # What a subclass supplies.

    def _check_group(self, group: dict[str, Any]) -> dict[str, Any]:
        """The hyperparameters of one group, checked. Called before every step."""
        raise NotImplementedError

    def _default_particles(self) -> int:
        """The swarm size for `particles=None`."""
        raise TypeError("particles must be a whole number of at least 2, got None.")

    def _begin(self, start: Start, particles: int) -> None:
        """Begin a run: set `_state["swarm"]`, inside the bounds, and all else that is learned."""
        raise NotImplementedError

    def _before_step(self, settings: dict[str, Any]) -> None:
        """A chance to warn about the settings, while the state is still whole."""

    def _loaded(self) -> None:
        """Called when a checkpoint has replaced `_state`, `_noise` and `_box`."""

    def _advance(self, energies: Array, settings: dict[str, Any]) -> None:
        """Move the swarm, given its energies on the host, lower being better.

        A failed particle has +inf, and at least one has not failed. Set `consensus` (a new
        tensor, inside the bounds), `variance` (0-d tensor) and `effective_size` (float) for the
        swarm just evaluated, then `swarm`. This must not raise: Ctrl-C is held back, and the
        step counts as taken. `_state["energy_eps"]` is the precision of the energies.
        """
        raise NotImplementedError

    def _converged(self) -> str | None:
        """Why further steps of this run would gain nothing, or None."""
        raise NotImplementedError

    def _patience(self) -> float:
        """How many steps without progress mean that a run has stagnated."""
        return 150

    @property
    def _noisy(self) -> bool:
        """Whether the objective was seen to be random."""
        return False

    def _diagnostics(self) -> dict[str, float]:
        """Scalars for a monitor, by tag, about the last step."""
        return {}

    # What a user reads.

    @property
    def swarm(self) -> Tensor:
        """The (N, M) particles that the next step evaluates. The live tensor: don't write to it."""
        return self._state["swarm"]

    @property
    def consensus(self) -> Tensor:
        """The (M,) weighted mean of the swarm last evaluated; before any step, the centre."""
        return self._state["consensus"].clone()

    @property
    def variance(self) -> Tensor:
        """The mean squared distance from the swarm last evaluated to `consensus`, 0-d."""
        return self._state["variance"].clone()

    @property
    def best(self) -> Tensor:
        """The (M,) best point ever evaluated; before any step, the centre."""
        return self._state["best"].clone()

    @property
    def best_energy(self) -> Tensor:
        """The objective at `best`, 0-d; before any step, infinitely bad."""
        return self._in_users_sign(self._state["best_energy"])

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._state["steps"]

    @property
    def evaluations(self) -> int:
        """The number of particles that those steps evaluated."""
        return self._state["evaluations"]

    @property
    def failures(self) -> int:
        """How many of `evaluations` gave NaN or an infinitely bad energy, and so had no weight."""
        return self._state["failures"]

    # The step.

    def step(self, closure: Callable[..., Any] | None = None) -> Tensor:  # type: ignore[override]
        """Evaluate the swarm, form the consensus and move. Returns the swarm's best energy.

        A closure that takes an argument maps the (N, M) swarm to (N,) energies. One that takes
        none is called once for each particle, loaded into the parameters, and returns a scalar.
        If the closure raises, the optimizer and the parameters are as they were.
        """
        # torch's wrapper runs the hooks and labels the step for a profiler. It costs as much as
        # half a small step, so it is left out while nobody is watching.
        watched = (
            self._optimizer_step_pre_hooks
            or self._optimizer_step_post_hooks
            or _global_optimizer_pre_hooks
            or _global_optimizer_post_hooks
            or torch.autograd._profiler_enabled()
        )
        return self._watched_step(closure) if watched else self._step(closure)

    step.hooked = True  # type: ignore[attr-defined]  # tells torch not to wrap it again

    def _step(self, closure: Callable[..., Any] | None) -> Tensor:
        settings, state = self._settings(), self._state
        self._before_step(settings)
        result = self._evaluate(closure, state["swarm"])
        energies, size = screening.fetch(result, state, self._maximize)
        leader, failures = screening.screen(
            energies, size, state, self._maximize, "sigma" in settings
        )
        lowest = float(energies[leader])
        with uninterrupted():
            if lowest < state["best_energy"]:
                state["best"], state["best_energy"] = state["swarm"][leader].clone(), lowest
            state["energies"] = energies
            state["double_energies"] |= result.dtype == torch.float64
            state["energy_eps"] = torch.finfo(result.dtype).eps
            state["steps"] += 1
            state["evaluations"] += len(energies)
            state["failures"] += failures
            if torch._C._is_any_autocast_enabled():  # meant for the closure, not for the swarm
                with torch.autocast(state["swarm"].device.type, enabled=False):
                    self._advance(energies, settings)
            else:
                self._advance(energies, settings)
            if self._basis is None:
                self._layout.write(state["consensus"])
            else:  # the tensor is our own, so it can share the memory
                self._layout.tensors[0].data = state["consensus"]
        return self._in_users_sign(lowest)

    _watched_step = torch.optim.Optimizer.profile_hook_step(_step)

    def ask(self) -> Tensor:
        """A copy of the (N, M) swarm, to be evaluated elsewhere. Changes nothing."""
        return self.swarm.clone()

    def tell(self, energies: Any) -> Tensor:
        """Take the step, given the (N,) energies of `ask()`. Returns the best of them."""
        return self.step(Told(energies))

    def _evaluate(self, closure: Callable[..., Any] | None, points: Tensor) -> Tensor:
        if self._basis is not None:
            return evaluate(closure, points, None)
        with self._layout.stepping():
            return evaluate(closure, points, self._layout)

    def _settings(self) -> dict[str, Any]:
        """The hyperparameters as they are now in `param_groups`."""
        # Checking costs as much as a small update, so it is skipped while nothing changes.
        values = [group[name] for group in self.param_groups for name in self._names]
        if self._checked is not None and all(map(operator.is_, values, self._checked[0])):
            return self._checked[1]
        settings = [self._check_group(group) for group in self.param_groups]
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
        state = self._state
        dtype = np.float64 if state["double_energies"] else np.float32
        value = torch.from_numpy(np.array(-energy if self._maximize else energy, dtype))
        swarm = state["swarm"]
        return value if swarm.is_cpu else value.to(swarm.device, non_blocking=True)

    @property
    def _state(self) -> dict[str, Any]:
        return self.state[self.param_groups[0]["params"][0]]

    # Starting and restarting.

    def _launch(self, start: Start, particles: int) -> None:
        self._check_memory(particles)
        state = self._state
        state.update(centre=start.centre, spread=start.spread, consensus=start.centre.clone())
        state.update(energies=np.empty(0), effective_size=float(particles))
        self._begin(start, particles)
        blocks = row_blocks(state["swarm"])
        state["variance"] = sum((b - start.centre).square().sum() for b in blocks) / particles

    def _restart(self, particles: int) -> None:
        """Begin a new run from the same centre and spread. The best point and counts carry on."""
        with uninterrupted():
            self._launch(Start(self._state["centre"], self._state["spread"]), particles)

    def _check_memory(self, particles: int) -> None:
        dim, like = self._layout.dim, self._layout.tensors[0]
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
            groups.check_options(param_group, self.defaults, self._KIND)
        super().add_param_group(param_group)
        if not param_group["params"] and len(self.param_groups) == 1:
            raise ValueError("space has no parameters in its first group. Leave that group out.")

    def __getstate__(self) -> dict[str, Any]:
        # Like torch's optimizers, a copy leaves behind hooks and a scheduler's patch of `step`.
        return {
            key: value
            for key, value in self.__dict__.items()
            if key != "step" and not key.endswith("_hooks")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._layout.announce()

    def state_dict(self) -> dict[str, Any]:
        """A snapshot of everything, which loads under `weights_only=True`."""
        # As a first post hook, so that the user's hooks see the whole snapshot.
        with self.register_state_dict_post_hook(snapshot.save, prepend=True):  # type: ignore[arg-type]
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue the saved run, with its swarm, settings, noise, bounds and generator."""
        # torch's loader would cast every tensor to the parameters' dtype, so it isn't used.
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, dict(state_dict)) or state_dict
        snapshot.load(self, state_dict)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)
