"""CAMNN and its five baselines, on two frontal channels and Pz."""

from sim.reproduce.detection import first_of
from sim.reproduce.papers.camnn.recipe import reproduce
from sim.reproduce.reproduction import Paper

PAPER = Paper(
    citation="Toa, Sim and Tan, Electroencephalogram-Based Attention Level Classification Using "
    "Convolution Attention Memory Neural Network, IEEE Access, 2021",
    needs="The paper's recordings are private. eegmat stands in (downloaded without --data), or "
    "your own site folder with two frontal channels. ERPs need muse-cueing, or your own "
    "recordings with stimulus onsets, in --erp-data.",
    datasets=("eegmat", "folder", "synthetic"),
    detect=first_of("eegmat", default="eegmat"),
    time="18 CPU minutes on 24 of eegmat's subjects; 3 with --quick.",
    reproduce=reproduce,
)
