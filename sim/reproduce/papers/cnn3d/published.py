"""What Zhang et al., Neural Networks 2021, report on the Shin data. Shares are in percent."""

PROPOSED = "cnn3d"
NETWORKS = {
    "shallownet": "ShallowNet",
    "deepnet": "DeepNet",
    "eegnet": "EEGNet",
    "deepcnn": "DeepCNN",
    PROPOSED: "3D CNN",
}
METHODS = {"fbcsp": "FBCSP", **NETWORKS}
SCENARIOS = {"intra": "intra-subject", "loso": "inter-subject", "adaptive": "subject-adaptive"}

# Table 2, by scenario. The adaptive figures add the gains in the text to the inter-subject ones.
ACCURACY = {
    "fbcsp": {"intra": 66.94, "loso": 63.36},
    "shallownet": {"intra": 68.49, "loso": 69.36, "adaptive": 76.98},
    "deepnet": {"intra": 57.47, "loso": 68.48, "adaptive": 71.42},
    "eegnet": {"intra": 67.57, "loso": 70.26, "adaptive": 75.90},
    "deepcnn": {"intra": 66.37, "loso": 70.75, "adaptive": 74.05},
    PROPOSED: {"intra": 70.15, "loso": 77.07, "adaptive": 80.65},
}
F1 = {
    "fbcsp": {"intra": 63.76, "loso": 65.97},
    "shallownet": {"intra": 64.52, "loso": 65.28},
    "deepnet": {"intra": 67.85, "loso": 71.24},
    "eegnet": {"intra": 71.43, "loso": 69.73},
    "deepcnn": {"intra": 68.80, "loso": 69.20},
    PROPOSED: {"intra": 70.18, "loso": 75.48},
}
# Table 3, by preset.
GRIDS = {
    "6x7": {"intra": 67.96, "loso": 75.12},
    "8x7": {"intra": 67.80, "loso": 73.74},
    "paper": ACCURACY[PROPOSED],
    "10x11": {"intra": 70.68, "loso": 74.26},
}
# Table 4: parameters, minutes to train, and milliseconds to test.
COSTS = {
    "shallownet": (40_000, 0.64, 58.33),
    "deepnet": (150_000, 1.96, 88.91),
    "eegnet": (2_000, 1.22, 69.43),
    "deepcnn": (200_000, 0.68, 59.55),
    PROPOSED: (240_000, 3.64, 258.45),
}
