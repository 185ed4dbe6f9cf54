"""The experiment: metrics, baselines, the sweep over SNRs, its store and its figures."""
