"""How much is trained, in full and with --quick."""

from dataclasses import dataclass

from models.networks.attention_rnn import HIDDEN
from study.validation import Tables

SHARE = 0.95  # of the samples that the paper trains on


@dataclass(frozen=True, kw_only=True)
class Schedule:
    samples: int  # roughly the most that are used
    folds: int  # of the sound split
    epochs: int
    batch_size: int
    rounds: int  # of boosting, and trees in the forest
    bins: int
    svm_samples: int  # since its time grows with their square
    sizes: tuple[int, ...]
    shares: tuple[float, ...]

    def tables(self) -> Tables:
        """The paper's constant learning rate and L2 penalty. One federated round is one epoch."""
        training = {"learning_rate": 1e-3, "decay": 1.0, "weight_decay": 1e-3}
        return {
            "model": {"name": "attention-rnn"},
            "training": training | {"batch_size": self.batch_size},
            "federation": {"rounds": self.epochs},
            "simulation": {"protocol": "kfold", "arms": ["federated"]},
        }

    def __str__(self) -> str:
        return (
            f"Networks: {self.epochs} epochs in batches of {self.batch_size:,}, scored after the "
            f"last. XGBoost: {self.rounds} rounds, {self.bins} bins. Forest: {self.rounds} trees. "
            f"SVM: at most {self.svm_samples:,} training samples. One seed."
        )


# The paper's 2,000 batches of 28,000 pass over its data about a hundred times.
FULL = Schedule(
    samples=600_000,
    folds=5,
    epochs=100,
    batch_size=1024,
    rounds=100,
    bins=256,
    svm_samples=20_000,
    sizes=(30, 60, 90, HIDDEN, 160, 200),
    shares=(0.6, 0.7, 0.8, 0.9, SHARE),
)
QUICK = Schedule(
    samples=30_000,
    folds=2,
    epochs=6,
    batch_size=256,
    rounds=20,
    bins=32,
    svm_samples=3000,
    sizes=(30, HIDDEN, 200),
    shares=(0.6, 0.8, SHARE),
)
