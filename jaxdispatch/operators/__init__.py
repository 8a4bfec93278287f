"""Search operators that know nothing of power systems."""
