"""The dispatch kind."""
