"""A dispatch and an optimal power flow as models for the interior point."""
