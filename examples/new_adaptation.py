"""Compare a new adaptation method with the built-in ones, on the same folds.

    python examples/new_adaptation.py [DATASET]

Without a data set's name it runs on a little synthetic data, which shows the way and no more.
"""

import sys

import pandas as pd
import torch
from scipy.stats import ttest_rel

import fedeeg


def maximise_information(network: torch.nn.Module, inputs: torch.Tensor) -> None:
    """Make the network sure of each window, and keep it from naming one class for all."""
    optimizer = torch.optim.Adam(network.parameters(), lr=1e-3)
    for _ in range(20):
        chances = network(inputs).softmax(dim=1).clamp(min=1e-6)
        doubt = torch.special.entr(chances).sum(dim=1).mean()
        variety = torch.special.entr(chances.mean(dim=0)).sum()
        optimizer.zero_grad()
        (doubt - variety).backward()
        optimizer.step()


NEW = "information maximisation"
METHODS = {
    "none": {"signal": {"alignment": "none"}},
    "alignment": {},
    "self-training": {"adaptation": {"self_training": True}},
    NEW: {"adapt": maximise_information},  # after alignment, as self-training is
}


def compare(dataset: str = "synthetic") -> pd.DataFrame:
    """The seed and [simulation] decide the folds, so all methods have the same ones."""
    few = {"synthetic_subjects": 8, "sites": 2, "folds": 2} if dataset == "synthetic" else {}
    shared = {"model": "tangent", "seed": 0, "simulation": {"arms": ["federated"], **few}}
    frames = {name: fedeeg.evaluate(dataset, **shared, **own) for name, own in METHODS.items()}
    return pd.DataFrame(
        {name: frame.set_index("subject").balanced_accuracy for name, frame in frames.items()}
    )


if __name__ == "__main__":
    dataset = sys.argv[1] if sys.argv[1:] else "synthetic"
    scores = compare(dataset)
    print(f"Balanced accuracy on {dataset} data, as the mean over {len(scores)} unseen subjects:")
    for name, own in scores.items():
        line = f"  {name:<26}{own.mean():6.1%}"
        if not own.equals(scores[NEW]):
            low, high = ttest_rel(scores[NEW], own).confidence_interval()
            line += f"   the new method gains {100 * low:+.1f} to {100 * high:+.1f} points"
        print(line)
    print("The ranges are paired 95% intervals, for one seed.")
