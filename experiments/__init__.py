"""The paper's experiments, one file each, and the benchmarks. Start them with launch.py."""
