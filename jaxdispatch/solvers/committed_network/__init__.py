"""Commitment on an AC network, where the dispatch of any states is an optimal power flow."""
