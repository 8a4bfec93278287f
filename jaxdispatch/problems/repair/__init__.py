"""From any genes to a schedule that keeps its limits and meets the demand."""
