"""What every layer shares: arrays, checks, tracing, sharding, progress and stencils."""
