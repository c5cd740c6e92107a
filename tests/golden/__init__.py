"""Recorded queries, which crates/estimate/tests/golden.rs replays without a server. `make golden` renews them."""
