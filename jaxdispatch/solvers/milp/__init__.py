"""Linear and mixed-integer programmes for HiGHS."""
