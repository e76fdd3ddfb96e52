"""Balance Gymnasium's cart-pole. The reward of an episode has no gradient in the policy."""

import argparse
import functools
import statistics

import gymnasium
import torch
from torch import nn

import torchcbo

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--quick", action="store_true", help="test on 20 episodes, not 100")
args = parser.parse_args()

env = gymnasium.make("CartPole-v1")
threshold = env.spec.reward_threshold
torch.manual_seed(args.seed)
policy = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2))
opt = torchcbo.AdaptiveCBO(policy.parameters(), maximize=True)


@torch.no_grad()
def episode(seed: int) -> float:
    observation, _ = env.reset(seed=seed)
    total, over = 0.0, False
    while not over:
        action = int(policy(torch.from_numpy(observation)).argmax())
        observation, reward, fell, timed_out, _ = env.step(action)
        total, over = total + reward, fell or timed_out
    return total


for step in range(200):
    # All particles meet the same start, so their rewards differ by their weights alone.
    best = opt.step(functools.partial(episode, step))
    print(f"{opt.evaluations:5,} episodes: best reward {best:.0f}")
    # The policy now holds the consensus. Stop once it never drops the pole on other starts.
    if all(episode(1_000 + k) >= threshold for k in range(30)):
        break

mean = statistics.fmean(episode(2_000 + k) for k in range(20 if args.quick else 100))
print(f"Mean reward on new starts: {mean:.1f}. The environment counts {threshold:.0f} as solved.")
assert mean >= threshold
