"""What knows a problem's structure: its optimum, its starts and its local moves."""
