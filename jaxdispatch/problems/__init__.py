"""The `Problem` interface, a user's own function as one, and all that the kinds of problem share."""
