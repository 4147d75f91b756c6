"""A study's [training]: how a site trains in a round without differential privacy."""

from typing import Annotated, Literal

from pydantic import Field

from study.table import Count, Positive, Table


class Training(Table):
    #: A site starts `adam` or `sgd` afresh in each round. With `ridge`, for patient studies, and
    #: `clipped-sums`, for private ones, sites send sums and the coordinator solves the model.
    #: Stating a setting of gradient descent, a strategy or `start_from` turns those two defaults
    #: off.
    optimizer: Literal["adam", "sgd", "ridge", "clipped-sums"] = "adam"
    #: The optimiser's first learning rate.
    learning_rate: Positive = 1e-3
    #: The learning rate is multiplied by this every `decay_every` epochs.
    decay: Annotated[float, Field(gt=0, le=1)] = 0.4
    #: The number of epochs between two decays.
    decay_every: Count = 10
    #: The L2 penalty, which spares biases and normalisation layers. For `ridge` it is a share of
    #: the trace of the features' covariance.
    weight_decay: Annotated[float, Field(ge=0, le=10_000)] = 0.0
    #: An epoch is cut into even batches of about this many windows.
    batch_size: Annotated[int, Field(ge=2, le=1_000_000)] = 32
    #: How often a site passes over its windows in a round.
    local_epochs: Count = 1
    #: Gives a site's classes equal weight in the loss.
    balance_classes: bool = True
    #: With `auto`, a GPU that has bfloat16 trains in it. The CPU and private training always use
    #: float32.
    precision: Literal["auto", "float32"] = "auto"
    #: Slides each training window into the next one of its person and class. It is for networks,
    #: and suits windows that do not overlap.
    random_crop: bool = False
    #: Rotates each training window in time. It is for networks.
    time_shift: bool = False
    #: Randomises each frequency's phase, alike in all channels. It is for networks. Only power and
    #: coupling remain, so never use it for evoked responses.
    random_phase: bool = False
    #: The chance that a channel of a training window is set to zero. It is for networks.
    channel_dropout: Annotated[float, Field(ge=0, le=0.9)] = 0.0
    #: Adds Gaussian noise of this share of the batch's standard deviation.
    noise: Annotated[float, Field(ge=0, le=10)] = 0.0
    #: The alpha of mixup, which trains on blends of two windows. With 0 there is none.
    mixup: Annotated[float, Field(ge=0, le=10)] = 0.0
