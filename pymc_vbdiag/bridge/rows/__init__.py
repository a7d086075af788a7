"""Rewrite a model's likelihood for any of its rows."""
