"""jaxtrials beside its peers: `python -m benchmarks.speed [WORKLOAD ...]`."""
