"""Optimal control of a stirred tank reactor (Luus, Iterative Dynamic Programming, 7.4.1)."""

import math

import torch
from torch import Tensor

from torchcbo.bases import Basis, CosineBasis
from torchcbo.problems.problem import Energy, Problem, TermsOf, placed

_DURATION = 0.78
_PRICE = 0.1  # of the control
_LEAST_STEPS = 128  # the hot state is stiff, and needs this many however smooth the control
_STABLE = 2.0  # step times rate; Runge-Kutta's limit is 2.78


def cstr(
    modes: int = 32,
    *,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
) -> Problem:
    """Cool a stirred tank reactor: a control problem with two minima.

    Minimize the integral over (0, 0.78) of x1^2 + x2^2 + 0.1 u^2, where x(0) = (0.09, 0.09),
    x1' = R - (2 + u)(x1 + 0.25), x2' = 0.5 - x2 - R and R = (x2 + 0.5) exp(25 x1 / (x1 + 2)).
    The basis describes u as a function of t / 0.78.

    `optimum` is the published global minimum over all controls, 0.133094, which finitely many
    modes approach from above. Descent from u = 0 ends at the other minimum, 0.244425. The cost is
    good to 1e-5 near both, and to 1% where the reactor ignites. A control so wild that the
    integration overflows has energy `inf`. `terms` has the running cost as residuals.

    >>> problem = cstr()
    >>> round(float(problem.energy(torch.zeros(32))), 3)
    0.317
    """
    basis = CosineBasis(modes)
    cost = _ReactorCost(basis)
    problem = Problem("cstr", cost, basis, 0.133094, options={"scale": 2.0}, terms=TermsOf(cost))
    return placed(problem, device, dtype)


class _ReactorCost(Energy):
    """Classical Runge-Kutta for the whole swarm, and Simpson's rule for the state's cost."""

    simpson: Tensor

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis.dim)
        self.steps = max(_LEAST_STEPS, 2 * basis.dim)
        self.control = basis.on(torch.linspace(0, 1, 2 * self.steps + 1, dtype=torch.float64))
        simpson = torch.full((self.steps + 1,), 2.0, dtype=torch.float64)
        simpson[1::2], simpson[0], simpson[-1] = 4, 1, 1
        self.register_buffer("simpson", simpson * _DURATION / self.steps / 3)

    def evaluate(self, swarm: Tensor) -> Tensor:
        state_cost = self.simpson @ self._trajectory(swarm).square().sum(dim=1)
        control_cost = _PRICE * _DURATION * swarm.square().sum(dim=1)  # Parseval's identity
        return (state_cost + control_cost).nan_to_num(nan=math.inf, posinf=math.inf)

    def parts(self, swarm: Tensor) -> dict[str, Tensor]:
        states = self._trajectory(swarm).permute(2, 1, 0) * (2 * self.simpson).sqrt()
        control = math.sqrt(2 * _PRICE * _DURATION) * swarm
        return {"residuals": torch.cat([states.flatten(1), control], dim=1)}

    def _trajectory(self, swarm: Tensor) -> Tensor:
        """Return the states, `(steps + 1, 2, N)`."""
        # The time goes into the number of tensor operations, not their size. In the variables
        # y = (x1 + 2, x2 + 0.5) the equation is y' = feed + decay * y + (R, -R), which takes few.
        cooling = 2 + self.control(swarm).T
        ones = torch.ones_like(cooling)
        feed = torch.stack([1.75 * cooling, ones], dim=1).unbind()
        decay = torch.stack([-cooling, -ones], dim=1).unbind()
        shift, signs = swarm.new_tensor([[[2.0], [0.5]], [[1.0], [-1.0]]])
        arrhenius = swarm.new_tensor(25.0)
        h = _DURATION / self.steps
        # A faster reaction than the steps can follow would make them unstable, and the cost
        # wrong by any amount. The reactant is then all but spent, so a cap changes little.
        fastest = math.log(_STABLE / h)

        def slope(y: Tensor, half_step: int) -> Tensor:
            temperature, concentration = y.unbind()
            exponent = arrhenius.addcdiv(arrhenius, temperature, value=-2).clamp(max=fastest)
            rate = exponent.exp() * concentration
            return feed[half_step].addcmul(decay[half_step], y).addcmul(signs, rate)

        states = [(shift + 0.09).expand(2, len(swarm))]
        for n in range(0, 2 * self.steps, 2):
            y = states[-1]
            k1 = slope(y, n)
            k2 = slope(y.add(k1, alpha=h / 2), n + 1)
            k3 = slope(y.add(k2, alpha=h / 2), n + 1)
            k4 = slope(y.add(k3, alpha=h), n + 2)
            states.append(y.add((k1 + k4).add(k2 + k3, alpha=2), alpha=h / 6))
        return torch.stack(states) - shift
