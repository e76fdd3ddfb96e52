"""Networks to train or to tune, on scikit-learn's digits, a pendulum and strings of digits."""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import torchcbo

# Of the 1,797 images, so many are for training.
TRAINING = 1300


@dataclass(frozen=True)
class Job:
    """`objective` draws a new minibatch at each call. `score` is of the model; higher is better."""

    model: nn.Module
    objective: Callable[[Tensor], Tensor]
    score: Callable[[], float]
    budget: int

    @property
    def weights(self) -> list[Tensor]:
        """Those that are not frozen."""
        return [weight for weight in self.model.parameters() if weight.requires_grad]


@functools.cache
def digits(shift: int = 0) -> tuple[Tensor, Tensor]:
    """Centred (1797, 1, 8, 8) images, moved `shift` pixels down, and their labels."""
    pixels, labels = map(torch.as_tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    images = pixels[order].float().view(-1, 1, 8, 8) / 16
    return images.roll(shift, dims=2) - images[:TRAINING].mean(dim=0), labels[order]


def error_rate(logits: Tensor, labels: Tensor) -> Tensor:
    return (logits.argmax(dim=1) != labels).float().mean()


def classifier(
    model: nn.Module, shift: int, loss: Callable[..., Tensor], batch: int, budget: int
) -> Job:
    images, labels = digits(shift)

    def on_a_batch(net: nn.Module) -> Tensor:
        rows = torch.randint(TRAINING, (batch,))  # one draw for all particles
        return loss(net(images[rows]), labels[rows])

    def accuracy() -> float:
        return 100 * (1 - error_rate(model.eval()(images[TRAINING:]), labels[TRAINING:]).item())

    return Job(model, torchcbo.vectorize(model, on_a_batch), accuracy, budget)


def perceptron() -> nn.Sequential:
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))


@functools.cache
def trained_weights() -> dict[str, Tensor]:
    """Of a perceptron after Adam. Drawing them leaves torch's generator as it was."""
    with torch.random.fork_rng([]), torch.enable_grad():
        torch.manual_seed(0)
        (images, labels), model = digits(), perceptron()
        adam = torch.optim.Adam(model.parameters(), lr=0.003)
        for rows in torch.randint(TRAINING, (800, 64)):
            adam.zero_grad()
            cross_entropy(model(images[rows]), labels[rows]).backward()
            adam.step()
    return model.state_dict()


def trained(imbalance: float = 1.0) -> nn.Module:
    """The same function for any `imbalance`, which moves size from one layer to the next."""
    model = perceptron()
    model.load_state_dict(trained_weights())
    model[1].weight.data /= imbalance
    model[1].bias.data /= imbalance
    model[3].weight.data *= imbalance
    return model


class Ternary(nn.Linear):
    """Its weights are rounded to -1, 0 or 1 times their mean size, as in BitNet b1.58."""

    def forward(self, inputs: Tensor) -> Tensor:
        size = self.weight.abs().mean()
        levels = (self.weight / size).clamp(-1, 1).round()
        return nn.functional.linear(inputs, size * levels, self.bias)


def ternary() -> nn.Module:
    return nn.Sequential(nn.Flatten(), Ternary(64, 32), nn.ReLU(), Ternary(32, 10))


def convnet() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 6, 3), nn.BatchNorm2d(6), nn.ReLU()),
        *(nn.Conv2d(6, 12, 2, stride=2), nn.BatchNorm2d(12), nn.ReLU()),
        *(nn.Flatten(), nn.Dropout(0.2), nn.Linear(108, 10)),
    )


def swing_up() -> Job:
    """A motor too weak to lift a pendulum must swing it up. The score is its height, in percent."""
    policy = nn.Sequential(nn.Linear(3, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh())
    policy.append(nn.Linear(20, 1))

    def height(net: nn.Module, angle: Tensor) -> Tensor:
        speed, total = torch.zeros_like(angle), 0.0
        for _ in range(30):  # semi-implicit Euler, with zero upright
            sine, cosine = angle.sin(), angle.cos()
            torque = net(torch.cat([sine, cosine, speed], dim=1)).tanh()
            speed = speed + 0.5 * (sine + 0.4 * torque)
            angle, total = angle + 0.5 * speed, total + cosine
        return 50 + 50 * torch.mean(total / 30)

    def cost(net: nn.Module) -> Tensor:
        return -height(net, 2 * math.pi * torch.rand(4, 1))

    starts = torch.linspace(-math.pi, math.pi, 200)[:, None]
    objective = torchcbo.vectorize(policy, cost)
    return Job(policy, objective, lambda: height(policy, starts).item(), 5_000)


def predicted(net: nn.Module, digits: Tensor, questions: Tensor) -> Tensor:
    """The logits of the token that follows a question and its (n, 4) digits. 13 means "answer"."""
    tokens = torch.column_stack([questions, digits, torch.full_like(questions, 13)])
    return net(input_ids=tokens, use_cache=False).logits[:, -1]


@functools.cache
def llama() -> nn.Module:
    """Adam has taught it that tokens 8 to 11 ask for the least, largest, first and last digit."""
    from transformers import LlamaConfig, LlamaForCausalLM

    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2}
    config = LlamaConfig(vocab_size=14, num_attention_heads=2, attn_implementation="eager", **sizes)
    with torch.random.fork_rng([]), torch.enable_grad():
        torch.manual_seed(0)
        model = LlamaForCausalLM(config)
        adam = torch.optim.Adam(model.parameters(), lr=0.003)
        for digits in torch.randint(8, (400, 48, 4)):
            answers = torch.cat([digits.sort().values[:, ::3], digits[:, ::3]], dim=1)
            asked = torch.randint(4, (48,))
            adam.zero_grad()
            cross_entropy(predicted(model, digits, 8 + asked), answers[range(48), asked]).backward()
            adam.step()
    return model


def lora() -> Job:
    """Adapters of rank 4 must teach it that token 12, which is new, asks for the first digit."""
    from peft import LoraConfig, get_peft_model

    config = LoraConfig(r=4, target_modules=["q_proj", "v_proj"])
    model = get_peft_model(copy.deepcopy(llama()), config).eval()

    def judged(net: nn.Module, loss: Callable[..., Tensor], count: int) -> Tensor:
        digits = torch.randint(8, (count, 4))
        return loss(predicted(net, digits, torch.full((count,), 12)), digits[:, 0])

    objective = torchcbo.vectorize(model, lambda net: judged(net, cross_entropy, 16))
    return Job(model, objective, lambda: 100 - 100 * judged(model, error_rate, 1000).item(), 1_500)


# Each draws its weights and its minibatches from torch's generator.
JOBS: dict[str, Callable[[], Job]] = {
    "new 64-32-10": lambda: classifier(perceptron(), 0, cross_entropy, 64, 8_000),
    "new convnet, with BatchNorm and dropout": lambda: classifier(
        convnet(), 0, cross_entropy, 32, 5_000
    ),
    "new 64-32-10, with ternary weights": lambda: classifier(
        ternary(), 0, cross_entropy, 64, 5_000
    ),
    "trained, on shifted images": lambda: classifier(trained(), 1, cross_entropy, 64, 5_000),
    "the same, by the error rate": lambda: classifier(trained(), 1, error_rate, 256, 5_000),
    "the same, with uneven layers": lambda: classifier(trained(10), 1, error_rate, 256, 5_000),
    "trained, with nothing to gain": lambda: classifier(trained(), 0, error_rate, 256, 3_000),
    "pendulum's policy": swing_up,
    "LoRA on a small Llama": lora,
}
