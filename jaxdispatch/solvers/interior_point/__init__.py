"""A primal-dual interior point for batches of sparse problems of one shape. The batch is the last axis."""
