from .algebra.smoothness import graph_features, kernel_features, similarity_features
from .algebra.tucker import OwnRows, Params
from .backend.entries import Entries
from .datasets.dataset import Dataset
from .datasets.public import load_dataset
from .errors import DivergenceError, InputError, SiitaError
from .evaluation.backtesting import backtest
from .evaluation.comparing import compare
from .learners.base import Info, Learner, State
from .learners.baselines.aircp import aircp
from .learners.baselines.mast import mast
from .learners.baselines.post import post
from .learners.baselines.slices import olstec, tecpsgd
from .learners.bayesian.laplace import start_at
from .learners.bayesian.learner import bayesian_siita, cp_factors
from .learners.dynamic.learner import dynamic_siita
from .learners.events.learner import implicit_siita, logistic_siita
from .learners.gradient.learner import gradient_learner
from .learners.gradient.penalties import laplacian_penalty
from .learners.mean import running_mean
from .learners.saving import load_state, save_state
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
    "backtest",
    "bayesian_siita",
    "compare",
    "cp_factors",
    "dynamic_siita",
    "fill",
    "forecast",
    "gradient_learner",
    "graph_features",
    "implicit_siita",
    "kernel_features",
    "laplacian_penalty",
    "load_dataset",
    "load_state",
    "logistic_siita",
    "loss",
    "mast",
    "nn_siita",
    "olstec",
    "post",
    "predict",
    "run_batch",
    "run_stream",
    "running_mean",
    "save_state",
    "siita",
    "similarity_features",
    "start_at",
    "tecpsgd",
    "temporal_siita",
    "with_replay",
]
