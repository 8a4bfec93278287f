"""JSON, tables, workbooks and MATPOWER files, and the bundled cases. No JAX."""
