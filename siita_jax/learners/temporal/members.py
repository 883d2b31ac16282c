"""The saved names of the state's fields."""

from siita_jax.learners.members import Members
from siita_jax.learners.temporal import state

MEMBERS: Members = {
    state.TemporalState: ". series moments residuals sealed seed layout memory",
    state.Parameters: "dynamics population",
    state.Dynamics: "rate power seasons",
    state.HierarchicalPrior: "lines departures variance unit profile_variance unexplained share rate",
    state.Series: ". . . own",
    state.SeriesParameters: "centre scale noise lasting share rate",
    state.SeriesPosterior: "mean covariance latest tip",
    state.Sums: "known retired",
    state.Evidence: "count non_zero spread squares doubt precision pull phase_precision phase_pull",
    state.Own: ". . .",
    state.OwnParameters: "parameters profiles centre scale spacing",
    state.OwnPosterior: "mean covariance season_mean season_variance latest",
    state.OwnSums: "squares scored",
    state.Latent: "mean covariance",
    state.Residual: "precision residual adjusted",
}
