"""Lower bounds, and proofs that a demand cannot be met. docs/bounds.md gives the arguments."""
