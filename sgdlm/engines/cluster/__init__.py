"""The Dask engine: draws split among the workers of a cluster, each of which runs a local engine."""
