"""The saved names of the state's fields."""

from siita_jax.learners.members import Members
from siita_jax.learners.temporal import state

MEMBERS: Members = {
    state.TemporalState: "series moments memory dynamics population calibration sealed pending seed layout",
    state.Series: "centre scale mean covariance noise lasting share rate latest tip known retired own",
    state.Evidence: "count non_zero log_sizes spread squares doubt precision pull phase_precision phase_pull",
    state.Own: (
        "parameters mean covariance season_mean season_variance squares scored profiles centre scale spacing latest"
    ),
    state.Latent: "mean covariance",
    state.Readings: "values weights covariates precision residual adjusted",
    state.Dynamics: "rate power seasons drift",
    state.HierarchicalPrior: "lines departures variance unit profile_variance unexplained share rate",
    state.Calibration: "distances factors echo",
}
