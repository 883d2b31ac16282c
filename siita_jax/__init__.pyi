from .algebra.smoothness import graph_features, kernel_features, similarity_features
from .algebra.tucker import OwnRows, Params
from .backend.entries import Entries
from .datasets.dataset import Dataset
from .datasets.public import load_dataset
from .errors import DivergenceError, InputError, SiitaError
from .learners.base import Info, Learner, State
from .learners.baselines.aircp import aircp
from .learners.baselines.mast import mast
from .learners.baselines.slices import olstec, tecpsgd
from .learners.bayesian.learner import bayesian_siita
from .learners.events.learner import implicit_siita, logistic_siita
from .learners.mean import running_mean
from .learners.siita.functions import loss, predict
from .learners.siita.learner import nn_siita, siita
from .learners.temporal.learner import temporal_siita
from .model.model import Model
from .model.verbs.filling import fill
from .model.verbs.table_forecast import forecast
from .streams.drivers import run_batch, run_stream
from .streams.replay import with_replay
from .streams.stream import Stream

__version__: str
__all__ = [
    "Dataset",
    "DivergenceError",
    "Entries",
    "Info",
    "InputError",
    "Learner",
    "Model",
    "OwnRows",
    "Params",
    "SiitaError",
    "State",
    "Stream",
    "aircp",
    "bayesian_siita",
    "fill",
    "forecast",
    "graph_features",
    "implicit_siita",
    "kernel_features",
    "load_dataset",
    "logistic_siita",
    "loss",
    "mast",
    "nn_siita",
    "olstec",
    "predict",
    "run_batch",
    "run_stream",
    "running_mean",
    "siita",
    "similarity_features",
    "tecpsgd",
    "temporal_siita",
    "with_replay",
]
