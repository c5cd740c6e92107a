"""The sections of the benchmark. Each takes a `Bench` and prints its own table."""
