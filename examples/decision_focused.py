"""Train a predictor for the decision that it feeds, through a smoothed linear program.

A clinic can follow up 3 of every 12 patients, and wants those whose diabetes will progress most.
A linear model scores the patients and an LP chooses. The LP's solution is piecewise constant in
the scores, so its gradient is zero; `smoothing` gives it a useful one. The two-stage baseline fits
the same model by least squares, with no regard to the decision.

The patients are real (scikit-learn's diabetes data); the clinic and its groups are synthetic.
The two approaches end close together, and which wins depends on how the patients are split. The
claim checked is only that training through the LP lowers the regret on held-out patients.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_diabetes

import jaxipm

GROUP, PLACES = 12, 3
SMOOTHING = 0.1


def choose(scores):
    """The share of a place that each patient gets."""
    places = {"A": np.ones((1, GROUP)), "b": [PLACES]}
    return jaxipm.solve_lp(-scores, lb=0.0, ub=1.0, smoothing=SMOOTHING, **places).x


def loss(weights, features, progression):
    # Longer weights would undo the smoothing, and change no decision.
    scores = features @ weights / jnp.linalg.norm(weights)
    return -jnp.mean(jax.vmap(choose)(scores) * progression) * GROUP / PLACES


def regret(weights, features, progression):
    """The progression missed per place. Unsmoothed, the LP takes the highest scores."""
    chosen = np.argsort(features @ np.asarray(weights), axis=1)[:, -PLACES:]
    best = np.sort(progression, axis=1)[:, -PLACES:]
    return best.mean() - np.take_along_axis(progression, chosen, axis=1).mean()


def main(steps=200):
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    features, progression = load_diabetes(return_X_y=True)
    train, test = np.split(rng.permutation(len(features)), [300])
    features = (features - features[train].mean(axis=0)) / features[train].std(axis=0)
    target = (progression - progression[train].mean()) / progression[train].std()

    def groups(patients, count, outcome):
        members = np.stack([rng.choice(patients, GROUP, replace=False) for _ in range(count)])
        return features[members], outcome[members]

    held_out = groups(test, 2000, progression)
    two_stage = regret(np.linalg.lstsq(features[train], target[train])[0], *held_out)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, steps))

    @jax.jit
    def update(weights, state, batch):
        change, state = optimizer.update(jax.grad(loss)(weights, *batch), state)
        return optax.apply_updates(weights, change), state

    weights = jnp.asarray(rng.normal(size=features.shape[1]))
    state, regrets = optimizer.init(weights), [regret(weights, *held_out)]
    for _ in range(steps):
        weights, state = update(weights, state, groups(train, 32, target))
        regrets.append(regret(weights, *held_out))

    print("Regret on held-out patients (progression missed per place; lower is better)")
    print(f"  before training   {regrets[0]:6.2f}")
    print(f"  decision-focused  {regrets[-1]:6.2f}  after {steps} steps")
    print(f"  two-stage         {two_stage:6.2f}")
    winner = "Decision-focused" if regrets[-1] < two_stage else "Two-stage"
    print(f"{winner} learning wins on this split, by {abs(regrets[-1] - two_stage):.2f}.")
    assert regrets[-1] < 0.6 * regrets[0], "Training did not lower the regret."

    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    ax.plot(regrets, color="#0072b2", label="decision-focused, through the smoothed LP")
    ax.axhline(two_stage, color="#d55e00", linestyle="--", label="two-stage, by least squares")
    ax.set(xlabel="training step", ylabel="held-out regret per place", ylim=(0, None))
    ax.set_title(f"Choosing {PLACES} of {GROUP} diabetes patients to follow up")
    ax.legend()
    picture = Path("output/decision_focused.png")
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=100)
    print(f"Saved {picture}")


if __name__ == "__main__":
    main()
