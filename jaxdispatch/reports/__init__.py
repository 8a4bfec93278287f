"""Result folders, tables, figures and the page."""
